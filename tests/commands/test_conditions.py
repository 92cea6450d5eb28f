"""Models with conditions, and of other shapes than images, through the commands and `rfdistill.improve`."""

import re
import runpy
from collections import Counter

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from support import conditional
from support.commands import ROOT, capture_error, read_results_json, rows_by_method, run_cli, run_process
from support.conditional import PointFlow, draw_points, train_point_flow, write_point_flow

import rfdistill
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.stages import Model, Paths

SMALL = ["logger=csv", "eval.samples=200", "mixing.points=400", "eval.kid_subsets=2", "trainer.precision=32"]
SMALL_CALL = {"budget": 60_000, "samples": 400, "precision": 32, "teacher": {"nfe": 8}, "points": 100}


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    """The overrides that name the trained `PointFlow` and its data."""
    return [*write_point_flow(tmp_path_factory.mktemp("points")), *SMALL]


@pytest.mark.slow
def test_run_restores_a_guided_model_of_vectors_and_its_export_samples(points, tmp_path):
    out, judge = tmp_path / "run", f"{conditional.__file__}:measure_norms"
    settings = ["scale=0.6", "student.steps=100", "student.lr=3e-3", "eval.methods=[sd]", "eval.nfe=4"]
    run_cli("run", *points, *settings, "teacher.null_condition=zeros", "eval.guidance=1.2", f"out={out}")
    assert read_results_json(out)["mixing"]["xi"] == pytest.approx(-1 / 0.6, rel=0.15)
    run_cli("evaluate", f"run={out}", f"eval.features=[{judge}]", "logger=csv")
    for features in ("values", "sliced", judge):
        rows = rows_by_method(out, features=features)
        assert rows["sd"]["fd"] < rows["teacher"]["fd"] and rows["sd"]["energy"] < rows["teacher"]["energy"]
    assert "condition fit" in (out / "report.html").read_text()

    _, conditions = draw_points(70, seed=1)
    np.savez(tmp_path / "wanted.npz", **conditions)
    network = f"network={conditional.__file__}:PointFlow"
    run_cli("sample", f"model={out}", network, f"conditions={tmp_path}/wanted.npz", f"out={tmp_path}/samples")
    samples = torch.from_numpy(np.load(tmp_path / "samples/samples.npy"))
    assert samples.equal(rfdistill.load_model(out, network=PointFlow).sample(70, conditions=conditions))
    assert torch.corrcoef(torch.stack([samples[:, 0], conditions["centre"][:, 0]]))[0, 1] > 0.5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["~data.conditions", "+data.conditions={centre:middle}", "data.samples=point"], "data.conditions={gap:ARRAY}"),
        (["+data.conditions.width=gap"], "never receive the condition width"),
        (["eval.guidance=2"], "set teacher.null_condition"),
        (["teacher.null_condition=none"], "fails on its null condition"),
        (["eval.start=0.2"], "Gaussian start would ignore"),
        (["eval.features=[dinov2]"], "cannot judge samples that are no images"),
        (["teacher.pixels=[0,1]"], "teacher.pixels has no effect"),
    ],
)
def test_what_does_not_fit_the_conditions_is_refused(overrides, message, points, tmp_path, capsys):
    assert message in capture_error(capsys, "improve", *points, *overrides, f"out={tmp_path}/run")


class FlawedFlow(PointFlow):
    """A `PointFlow` that can be made to ignore its conditions, or its noise, and keep its samples' distribution."""

    flaw = None

    def forward(self, x, t, centre, gap):
        if self.flaw == "fit":
            centre, gap = centre.flip(0), gap.flip(0)
        noise = x
        if self.flaw == "variety":
            noise = torch.special.ndtri((centre.repeat(1, 2) * torch.tensor([97, 89, 83, 79]) % 1).clamp(1e-3, 0.999))
        return noise + super().forward(noise, t, centre, gap) - x


class FlawedPaths(Paths):
    """Distills as usual, and then gives the student a `flaw`, which the search fails to see."""

    def fit(self, model, data, trainer):
        student = super().fit(model, data, trainer)
        (network := student.network.clone()).module.flaw = self.flaw
        trainer.validator.is_step_back = lambda *_: False
        return Model(network, student.sampling)


@pytest.mark.parametrize("flaw", [None, "fit", "variety"])
def test_improve_refuses_a_student_that_ignores_its_condition_or_has_collapsed(flaw, tmp_path):
    network, (samples, conditions), stage = FlawedFlow(), draw_points(12_000), FlawedPaths()
    network.load_state_dict(train_point_flow().state_dict())
    items = [(sample, {name: rows[row] for name, rows in conditions.items()}) for row, sample in enumerate(samples)]
    stage.flaw = flaw
    result = rfdistill.improve(network, items, nfe=1, out=tmp_path, stages=[stage], **SMALL_CALL)
    confirmation = read_results_json(tmp_path)["improve"]["confirmation"]
    assert confirmation["gain"] < 0.7  # FD alone would accept all three
    assert result.accepted == (flaw is None)
    for text in (result.verdict, (tmp_path / "model/README.md").read_text().split("## Protocol")[0]):
        assert "probably trained on these test examples" in text and not re.search("image|pixel", text)
    if flaw:
        assert confirmation["further"]["energy"]["after"] > confirmation["further"]["energy"]["before"]
        assert result.outcome == "worse" and "What to try" in result.verdict
        assert all(map(torch.equal, result.network.parameters(), network.parameters()))
    else:
        noise = torch.randn(12_000, 4, generator=torch.Generator().manual_seed(0))
        alone = runpy.run_path(tmp_path / "model/sample.py")["sample"](result.network, noise, conditions)
        assert torch.allclose(alone, result.sampling.run(result.model.field, noise, conditions), atol=1e-4)
        assert result.sample(5, conditions=conditions).shape == (5, 4)


def test_the_users_metric_chooses_and_decides_with_seeds_of_its_own(points, tmp_path, capsys):
    (tmp_path / "task.py").write_text(METRIC)
    stages = f"improve.stages=[{{_target_:rfdistill.stages.Paths}},{{_target_:'{ROOT}/examples/own_stage.py:Energy'}}]"
    sizes = ["eval.nfe=1", "teacher.nfe=8", "improve.budget=50000", f"cache={tmp_path}/cache"]
    run_cli("improve", *points, *sizes, stages, f"eval.metric={tmp_path}/task.py:reach", f"out={tmp_path}/run")
    details, rows = read_results_json(tmp_path / "run")["improve"], rows_by_method(tmp_path / "run", features="values")
    assert details["accepted"] and details["corrections"] == ["paths", "energy"] and details["features"] == "metric"
    assert rows["improved"]["metric"] > max(rows["original"]["metric"] - 0.02, rows["best_sampler"]["metric"] + 0.1)
    assert details["outcome"] != "worse" and re.match(
        r"Against the original: [\w ]+\. Your metric", capsys.readouterr().out
    )
    search, confirm, test = Counter((tmp_path / "seeds").read_text().split()).values()
    assert search == len(details["trials"]) and confirm >= 2 and test == 4  # two of the five rows are one model


METRIC = """
from pathlib import Path
from support.conditional import draw_points
import torch

def reach(sample, seed):
    with Path(__file__).with_name("seeds").open("a") as file:
        print(seed, file=file)
    _, given = draw_points(500, seed)
    offsets = sample(torch.randn(500, 4), {name: rows.double().numpy() for name, rows in given.items()})
    offsets = (offsets - given["centre"].repeat(1, 2)).mean(1)
    return ((offsets.abs() - given["gap"]).abs() < 0.3).numpy()
"""


@pytest.mark.slow
def test_auto_takes_the_fewest_free_calls_that_are_as_good_and_the_original_is_drawn_once(
    points, tmp_path, monkeypatch
):
    drawn, generate = [], Evaluator._generate
    monkeypatch.setattr(Evaluator, "_generate", lambda *given: drawn.append(given[2].source) or generate(*given))
    sizes = [
        "teacher.nfe=6",
        "eval.samples=450",
        "improve.budget=40000",
        "improve.corrections=[solver]",
        f"cache={tmp_path}/cache",
    ]
    (tmp_path / "task.py").write_text(METRIC + "\ndef indifferent(sample, seed):\n    return [0, 1] * 20\n")
    metric = f"eval.metric={tmp_path}/task.py"  # FD would need far more examples to show "as good"
    margin = "eval.metric_margin=0.06"
    run_cli("improve", *points, *sizes, "eval.nfe=auto", f"{metric}:reach", margin, f"out={tmp_path}/auto")
    results, count = read_results_json(tmp_path / "auto"), sum(map(bool, drawn))
    assert results["headline"]["nfe"] == 4 == rfdistill.load_model(tmp_path / "auto", network=PointFlow).nfe
    assert results["improve"]["outcome"] != "worse" and count == 2  # for FD, and for the energy score
    run_cli("improve", *points, *sizes, "eval.nfe=1", f"out={tmp_path}/one")
    assert read_results_json(tmp_path / "one")["improve"]["outcome"] == "worse" and sum(map(bool, drawn)) == count
    first, second = (rows_by_method(tmp_path / name, features="values")["original"] for name in ("auto", "one"))
    assert (first["fd"], first["energy"], first["network_calls"]) == (second["fd"], second["energy"], 6)

    run_cli("evaluate", f"run={tmp_path}/one", f"{metric}:indifferent", "logger=csv")
    assert read_results_json(tmp_path / "one")["improve"]["outcome"] == "as_good"
    assert {row["metric"] for row in read_results_json(tmp_path / "one")["rows"]} == {0.5}


def write_own_teachers_data(kind, path):
    """Write data for our own teacher, and return the overrides that read it and conditions to sample for."""
    digits = load_digits()
    images = np.round(digits.images * 255 / 16).astype(np.uint8)
    if kind == "vectors":
        np.savez(path, point=digits.data / 8 - 1, label=digits.target)
        return ["data.samples=point"], None
    words = np.random.default_rng(0).normal(size=(10, 3, 8))[digits.target]
    conditions = {
        "small": images[:, None, ::2, ::2],
        "words": words,
        "mask": words[..., 0] > -1,
        "digit": digits.target,
    }
    np.savez(path, image=images, label=digits.target, **conditions)
    names = ",".join(f"{name}:{name}" for name in conditions)
    return [f"data.conditions={{{names}}}", "teacher.null_condition=zeros", "eval.classifier_steps=60"], conditions


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["images", "vectors"])
def test_our_own_teacher_trains_on_any_data_and_is_improved_on_two_ranks(kind, tmp_path):
    data, conditions = write_own_teachers_data(kind, tmp_path / "data.npz")
    common = ["data=folder", f"data.root={tmp_path}/data.npz", *data, *SMALL, f"cache={tmp_path}/cache"]
    run_cli("train", *common, "teacher.steps=200", "trainer.batch_size=32", "eval.nfe=4", f"out={tmp_path}/train")
    row = rows_by_method(tmp_path / "train")["teacher"]
    assert row["risk"] < 0.7 and (row["fit"] < 0.8 and row["accuracy"] > 0.5 if conditions else row.get("fit") is None)
    judges = ["eval.features=[classifier]", "eval.guidance=1.5"] if conditions else []
    sizes = ["eval.nfe=1", "improve.budget=20000", "improve.batch_size=16", "improve.control=false", "improve.curve=[]"]
    run_process(
        "improve",
        *common,
        *judges,
        *sizes,
        f"teacher.path={tmp_path}/train/teacher",
        "trainer.devices=2",
        f"out={tmp_path}/improve",
    )
    details = read_results_json(tmp_path / "improve")["improve"]
    assert details["trained_on"] == ["own"] and any(
        trial["search"].startswith("matching") for trial in details["trials"]
    )
    samples = rfdistill.load_model(tmp_path / "improve").sample(3, conditions=conditions)
    assert samples.shape == ((3, 1, 8, 8) if conditions else (3, 64))
