"""`sample` writes images, and `score` reads and scores them."""

import numpy as np
import pytest
from PIL import Image
from support.builders import make_data_settings
from support.commands import capture_error, read_results_json, rows_by_method, run_cli

from rfdistill import load_model
from rfdistill.data.images import quantize_pixels
from rfdistill.data.sources import load_splits
from rfdistill.flow import keys
from rfdistill.models.exported import FlowModel
from rfdistill.storage.cache import Cache

SMALL_SCORE = ["eval.classifier_steps=60", "eval.kid_subsets=2", "trainer.precision=32", "logger=csv"]


def read_pngs(folder):
    """Return the numbered PNGs in `folder` as one array, in order."""
    return np.array([np.asarray(Image.open(file)) for file in sorted(folder.glob("0*.png"))])


def test_sample_writes_what_the_api_returns(finished_run, tmp_path, capsys):
    run_cli("sample", f"model={finished_run}/model", "n=7", "labels=[3,5]", "seed=2", "sampler=heun", f"out={tmp_path}")
    expected = load_model(finished_run).sample(7, labels=[3, 5], seed=2, sampler="heun")[:, 0]
    assert np.array_equal(read_pngs(tmp_path), expected) and Image.open(tmp_path / "grid.png").size == (62, 8)
    assert "already holds" in capture_error(capsys, "sample", f"model={finished_run}/model", f"out={tmp_path}")
    assert "from 0 to 9" in capture_error(
        capsys, "sample", f"model={finished_run}", "labels=10", f"out={tmp_path}/other"
    )
    assert "cannot be guided" in capture_error(
        capsys, "sample", f"model={finished_run}", "guidance=2", f"out={tmp_path}/other"
    )


def test_sampling_in_bf16_gives_nearly_the_same_images(finished_run, tmp_path, capsys):
    run_cli("sample", f"model={finished_run}", "n=20", "precision=bf16", f"out={tmp_path}")
    assert 0 < np.abs(read_pngs(tmp_path).astype(float) - load_model(finished_run).sample(20)[:, 0].numpy()).mean() < 2
    assert "use one of" in capture_error(
        capsys, "sample", f"model={finished_run}", "precision=8", f"out={tmp_path}/other"
    )


@pytest.mark.parametrize("kind", ["png", "npz"])
def test_an_interrupted_sample_continues_and_leaves_only_samples(finished_run, tmp_path, monkeypatch, capsys, kind):
    command = [
        "sample",
        f"model={finished_run}",
        "n=10",
        "batch_size=4",
        "grid=false",
        f"format={kind}",
        f"out={tmp_path}",
    ]
    stream = FlowModel.stream

    def interrupted_stream(*arguments, **keywords):
        yield next(stream(*arguments, **keywords))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FlowModel, "stream", interrupted_stream)
        run_cli(*command)
    assert "other settings" in capture_error(capsys, *command, "seed=1")
    run_cli(*command)
    assert "Continuing from image 4" in capsys.readouterr().err
    expected = load_model(finished_run).sample(10, batch_size=4)[:, 0].numpy()
    if kind == "png":
        assert len(list(tmp_path.iterdir())) == 10 and np.array_equal(read_pngs(tmp_path), expected)
    else:
        (file,) = tmp_path.iterdir()
        arrays = np.load(file)
        assert arrays["arr_0"].dtype == np.uint8 and np.array_equal(arrays["arr_0"], np.stack([expected] * 3, -1))
        assert arrays["arr_1"].tolist() == list(range(10))


def test_score_reproduces_a_runs_row_from_the_runs_samples(finished_run, tmp_path):
    model = load_model(finished_run)
    labels = load_splits(make_data_settings(), Cache(tmp_path)).train.make_label_sequence(40)
    noise = keys.draw_noise((0, "test", "samples"), range(40), model.shape)
    samples = quantize_pixels(model.sampling.run(model.field, noise, labels))
    np.save(tmp_path / "samples.npy", samples.numpy())
    run_cli("score", f"samples={tmp_path}/samples.npy", *SMALL_SCORE, "calls=8", f"out={tmp_path}/runs/external")
    (row,), run_row = read_results_json(tmp_path / "runs/external")["rows"], rows_by_method(finished_run, nfe=4)["sd"]
    shared_columns = (
        "fd",
        "kid",
        "precision",
        "recall",
        "fd_floor",
        "features_digest",
        "reference",
        "against",
        "network_calls",
    )
    assert row["method"] == "samples"
    assert {key: row[key] for key in shared_columns} == pytest.approx({key: run_row[key] for key in shared_columns})
    assert row["fd_total_stderr"] > row["fd_stderr"] > 0

    (tmp_path / "runs/ours").mkdir()
    for name in ("run.json", "results.json"):
        (tmp_path / "runs/ours" / name).write_bytes((finished_run / name).read_bytes())
    run_cli("report", f"runs={tmp_path}/runs")
    table = (tmp_path / "runs/table.md").read_text().split("\n\n")[-1]
    assert "| external | 8 |" in table and "| ours: sd, 4 Euler steps | 8 |" in table


def test_score_reads_a_folder_without_its_grid_against_the_training_images(finished_run, tmp_path, capsys):
    run_cli("sample", f"model={finished_run}", "n=12", f"out={tmp_path}/samples")
    reference = ["eval.against=train", "eval.reference=5000"]
    run_cli("score", f"samples={tmp_path}/samples", *SMALL_SCORE, *reference, f"out={tmp_path}/score")
    (row,), output = read_results_json(tmp_path / "score")["rows"], capsys.readouterr()
    assert (row["samples"], row["against"], row["reference"]) == (12, "train", 1797 - 360)
    assert "against 1,437 training examples" in output.out and "eval.reference=5000 is too many" in output.err


def test_evaluate_adds_rows_against_the_training_images(run_copy):
    run_cli(
        "evaluate",
        f"run={run_copy}",
        "eval=published",
        "eval.samples=40",
        "eval.features=classifier",
        "eval.nfe=2",
        "eval.kid_subsets=2",
        "logger=csv",
    )
    test, train = (rows_by_method(run_copy, nfe=2, against=split)["sd"] for split in ("test", "train"))
    assert (test["reference"], train["reference"]) == (360, 1437) and test["fd"] != train["fd"]
    assert len({floor["fd"] for floor in read_results_json(run_copy)["floors"]}) == 2
