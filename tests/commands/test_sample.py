"""`sample`, and `score`, which reads what it writes."""

import numpy as np
import pytest
from PIL import Image
from support.commands import by_method, refusal, results, rfdistill

from rfdistill import load_model
from rfdistill.data.images import quantize_pixels
from rfdistill.models.exported import FlowModel

SCORING = ["eval.classifier_steps=60", "eval.kid_subsets=2", "trainer.precision=32", "logger=csv"]


def pictures(folder):
    return np.array([np.asarray(Image.open(file)) for file in sorted(folder.glob("0*.png"))])


def test_sample_writes_what_the_api_returns(finished, tmp_path, capsys):
    rfdistill("sample", f"model={finished}/model", "n=7", "labels=[3,5]", "seed=2", "sampler=heun", f"out={tmp_path}")
    expected = load_model(finished).sample(7, labels=[3, 5], seed=2, sampler="heun")[:, 0]
    assert np.array_equal(pictures(tmp_path), expected) and Image.open(tmp_path / "grid.png").size == (62, 8)
    assert "already holds" in refusal(capsys, "sample", f"model={finished}/model", f"out={tmp_path}")
    assert "from 0 to 9" in refusal(capsys, "sample", f"model={finished}", "labels=10", f"out={tmp_path}/other")
    assert "cannot be guided" in refusal(capsys, "sample", f"model={finished}", "guidance=2", f"out={tmp_path}/other")


def test_sampling_in_bf16_gives_nearly_the_same_images(finished, tmp_path, capsys):
    rfdistill("sample", f"model={finished}", "n=20", "precision=bf16", f"out={tmp_path}")
    assert 0 < np.abs(pictures(tmp_path).astype(float) - load_model(finished).sample(20)[:, 0].numpy()).mean() < 2
    assert "use one of" in refusal(capsys, "sample", f"model={finished}", "precision=8", f"out={tmp_path}/other")


@pytest.mark.parametrize("kind", ["png", "npz"])
def test_an_interrupted_sample_continues_and_leaves_only_samples(finished, tmp_path, monkeypatch, capsys, kind):
    command = ["sample", f"model={finished}", "n=10", "batch_size=4", "grid=false", f"format={kind}", f"out={tmp_path}"]
    stream = FlowModel.stream

    def stopping(*arguments):
        yield next(stream(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FlowModel, "stream", stopping)
        rfdistill(*command)
    assert "other settings" in refusal(capsys, *command, "seed=1")
    rfdistill(*command)
    assert "Continuing from image 4" in capsys.readouterr().err
    expected = load_model(finished).sample(10, batch_size=4)[:, 0].numpy()
    if kind == "png":
        assert len(list(tmp_path.iterdir())) == 10 and np.array_equal(pictures(tmp_path), expected)
    else:
        (file,) = tmp_path.iterdir()
        arrays = np.load(file)
        assert arrays["arr_0"].dtype == np.uint8 and np.array_equal(arrays["arr_0"], np.stack([expected] * 3, -1))
        assert arrays["arr_1"].tolist() == list(range(10))


def test_score_gives_a_runs_own_samples_the_runs_own_row(finished, tmp_path):
    from support.samples import data_settings

    from rfdistill.data.sources import load_splits
    from rfdistill.flow import keys
    from rfdistill.storage.cache import Cache

    model, labels = load_model(finished), load_splits(data_settings(), Cache(tmp_path)).train.label_sequence(40)
    samples = quantize_pixels(
        model.sampling.run(model.field, keys.draw_noise((0, "test", "samples"), range(40), model.shape), labels)
    )
    np.save(tmp_path / "samples.npy", samples.numpy())
    rfdistill("score", f"samples={tmp_path}/samples.npy", *SCORING, "calls=8", f"out={tmp_path}/runs/theirs")
    (row,), own = results(tmp_path / "runs/theirs")["rows"], by_method(finished, nfe=4)["sd"]
    same = ("fd", "kid", "precision", "recall", "fd_floor", "features_digest", "reference", "against", "network_calls")
    assert row["method"] == "samples" and {key: row[key] for key in same} == pytest.approx(
        {key: own[key] for key in same}
    )
    assert row["fd_total_stderr"] > row["fd_stderr"] > 0

    (tmp_path / "runs/ours").mkdir()
    for name in ("run.json", "results.json"):
        (tmp_path / "runs/ours" / name).write_bytes((finished / name).read_bytes())
    rfdistill("report", f"runs={tmp_path}/runs")
    table = (tmp_path / "runs/table.md").read_text().split("\n\n")[-1]
    assert "| theirs | 8 |" in table and "| ours: sd, 4 Euler steps | 8 |" in table


def test_score_reads_a_folder_without_its_grid_against_the_training_images(finished, tmp_path, capsys):
    rfdistill("sample", f"model={finished}", "n=12", f"out={tmp_path}/samples")
    reference = ["eval.against=train", "eval.reference=5000"]
    rfdistill("score", f"samples={tmp_path}/samples", *SCORING, *reference, f"out={tmp_path}/score")
    (row,), said = results(tmp_path / "score")["rows"], capsys.readouterr()
    assert (row["samples"], row["against"], row["reference"]) == (12, "train", 1797 - 360)
    assert "against 1,437 training images" in said.out and "eval.reference=5000 is too many" in said.err


def test_evaluate_adds_rows_against_the_training_images(run_copy):
    rfdistill(
        "evaluate",
        f"run={run_copy}",
        "eval=published",
        "eval.samples=40",
        "eval.features=classifier",
        "eval.nfe=2",
        "eval.kid_subsets=2",
        "logger=csv",
    )
    test, train = (by_method(run_copy, nfe=2, against=split)["sd"] for split in ("test", "train"))
    assert (test["reference"], train["reference"]) == (360, 1437) and test["fd"] != train["fd"]
    assert len({floor["fd"] for floor in results(run_copy)["floors"]}) == 2
