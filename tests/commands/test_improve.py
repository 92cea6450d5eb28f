import copy
import signal

import pytest
import torch
from diffusers import DDPMPipeline, FlowMatchEulerDiscreteScheduler, UNet2DModel
from support import owners, theirs
from support.commands import (
    DIRECTIONS,
    IMPROVE,
    SHARED,
    by_method,
    complete,
    loaded,
    read_until,
    refusal,
    results,
    rfdistill,
    start,
    untrained,
)
from support.theirs import IMAGES, LABELS, OWNERS, UNIT, plain, seeded

import rfdistill as package
from rfdistill import load_model
from rfdistill.correction import plan
from rfdistill.correction.context import Candidate
from rfdistill.errors import UserError
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.formats import folders
from rfdistill.models.network import extrapolate_weights

ALONE = [*IMPROVE, "improve.control=false", "improve.curve=[]"]


@pytest.fixture
def improve(finished, tmp_path):
    def run(*overrides, out=tmp_path):
        rfdistill("improve", *loaded(finished, *overrides), f"out={out}")
        return results(out)["improve"]

    return run


def sampling(row):
    return Sampling(*(row[key] for key in ("nfe", "sampler", "shift", "guidance")))


def assert_teacher_is_returned(finished, out):
    rows = by_method(out)
    assert rows["improved"] == rows["best_sampler"] | {"method": "improved"}
    assert folders.load_network(out / "model").digest == folders.load_network(finished / "teacher").digest
    assert load_model(out).sampling == sampling(rows["best_sampler"])
    assert "exported unchanged" in (out / "model/README.md").read_text()


@pytest.mark.slow
def test_it_beats_the_best_sampler_within_its_budget_and_says_what_it_was_made_for(improve, tmp_path, capsys):
    details = improve(*IMPROVE, "eval.samples=300")
    rows, said = by_method(tmp_path), capsys.readouterr()
    assert details["accepted"] and details["features"] == "own" and details["corrections"] == ["spans", "matching"]
    assert rows["improved"]["fd"] < rows["best_sampler"]["fd"] <= rows["teacher"]["fd"]
    assert rows["improved"]["fd_vs_best"] == rows["improved"]["fd"] - rows["best_sampler"]["fd"]
    assert {row["network_calls"] for row in rows.values()} == {2}
    best = min(details["samplers"], key=lambda trial: trial["fd"]["classifier"])
    assert {key: rows["best_sampler"][key] for key in ("sampler", "nfe", "shift")} | {"fd": best["fd"]} == best
    *spent, control = (cost["passes"] for cost in details["costs"])
    assert 0.95 * details["budget"] < sum(spent) <= details["budget"] and control == pytest.approx(sum(spent), rel=0.01)
    assert details["confirmation"]["images"] == 135 and details["copying"].keys() == {"best_sampler", "improved"}
    assert {(row["method"], row["network_calls"]) for row in details["curve"]} == {("teacher", 4), ("best_sampler", 4)}
    assert said.err.index("should take about") < said.err.index("Training the") and "of the budget is spent" in said.err
    assert all(
        "of the teacher's best sampler" in text for text in (said.out, (tmp_path / "model/README.md").read_text())
    )

    assert load_model(tmp_path).sampling == sampling(rows["improved"])
    rfdistill("sample", f"model={tmp_path}", "n=1", "nfe=3", f"out={tmp_path}/samples")
    assert "warning: This model was made for 2 Euler steps" in capsys.readouterr().err
    rfdistill("evaluate", f"run={tmp_path}", "eval.sampler=heun", "eval.nfe=1", "logger=csv")
    rfdistill("report", f"runs={tmp_path}", f"out={tmp_path}/report")
    assert "best_sampler → improved" in (tmp_path / "report/table.md").read_text()


@pytest.mark.slow
def test_the_directions_run_when_they_are_set_and_a_fixed_sampler_stays(improve, tmp_path):
    details = improve(
        *ALONE,
        *DIRECTIONS,
        "improve.budget=null",
        "improve.corrections=[directions]",
        "eval.sampler=euler",
        "improve.features=classifier",
    )
    assert details["xi"].keys() == {"early", "short", "self_sample"} and details["features"] == "classifier"
    assert sampling(by_method(tmp_path)["improved"]) == Sampling(2) and "best_sampler" in by_method(tmp_path)


def test_a_direction_that_cannot_help_gets_the_teacher_back(improve, finished, tmp_path):
    only = ["improve.corrections=[directions]", "improve.directions=[early]", f"improve.early={finished}/teacher"]
    assert improve(*ALONE, *only, "improve.budget=null")["xi"] == {"early": 0}
    assert_teacher_is_returned(finished, tmp_path)


def test_a_correction_that_only_looked_good_fails_its_confirmation(improve, finished, tmp_path, monkeypatch):
    def lucky(bench, start, asked, passes):
        worse = extrapolate_weights(start.network, (0.1, start.network.reinitialize((1,))))
        return Candidate("lucky", worse, start.sampling, Estimate(0.0, start.score.samples, start.score.reference))

    monkeypatch.setitem(plan.CORRECTIONS, "matching", plan.Correction(lucky, 1.0))
    confirmation = improve(*ALONE, "improve.corrections=[matching]")["confirmation"]
    assert confirmation["fd"] > confirmation["teacher_fd"] and confirmation["images_needed"] is None
    assert_teacher_is_returned(finished, tmp_path)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("improve.budget=20", "write it as 20min"),
        ("improve.budget=soon", "is no budget"),
        ("eval.sampler=dopri5", "fixed number of calls"),
        ("eval.sampler=heun improve.corrections=[spans]", "for Euler steps"),
        ("improve.corrections=[matching] improve.short.steps=5", "add directions"),
    ],
)
def test_settings_that_cannot_work(finished, capsys, settings, cause):
    assert cause in refusal(capsys, "improve", *loaded(finished, *ALONE), *settings.split())


def test_a_network_in_a_notebook_is_left_as_it_was(capsys):
    network = owners.train(
        seeded(owners.TimeFirst), lambda module, x, t, y: module(t, x, y), UNIT, LABELS, steps=250
    ).train()
    before, state = copy.deepcopy(network.state_dict()), torch.get_rng_state()
    sizes = {"samples": 100, "features": ["classifier"], "classifier_steps": 60, "kid_subsets": 1}
    dataset = torch.utils.data.TensorDataset(IMAGES, LABELS)
    result = package.improve(
        network, dataset, nfe=2, prediction="velocity", budget=40_000, control=False, curve=[], eval=sizes
    )
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    assert network.training and torch.get_rng_state().equal(state) and "teacher.call=[t,x,y]" in capsys.readouterr().err
    assert (
        result.accepted
        and type(result.network) is owners.TimeFirst
        and not result.network.last.bias.equal(network.last.bias)
    )
    assert [row["method"] for row in result.rows] == ["teacher", "best_sampler", "improved"]
    assert result.network.frequencies.equal(network.frequencies)  # its owner does not train these
    with pytest.raises(UserError, match=r"eval=\{'features': …\} or improve="):
        package.improve(network, IMAGES, LABELS, features="classifier")


@pytest.mark.slow
def test_killed_in_each_correction_on_two_ranks_or_accumulating_it_ends_alike(finished, tmp_path):
    often = ["trainer.checkpoint_seconds=0", "trainer.log_every=2"]
    command = ["improve", *loaded(finished, *ALONE), "improve.budget=10000", *often]
    complete(*command, f"out={tmp_path}/straight")
    for stage in ("spans step", "matching step"):
        process = start(*command, f"out={tmp_path}/killed")
        read_until(process, stage), read_until(process, stage)
        process.send_signal(signal.SIGKILL), process.communicate()
    assert "Continuing from step" in complete(*command, f"out={tmp_path}/killed")
    straight, killed = (results(tmp_path / name) for name in ("straight", "killed"))
    assert killed["rows"] == straight["rows"] and killed["improve"]["trials"] == straight["improve"]["trials"]

    complete(*command, "trainer.devices=2", "trainer.accumulate=2", f"out={tmp_path}/shared")
    trials = [
        [trial["fd"] for trial in found["improve"]["trials"]] for found in (straight, results(tmp_path / "shared"))
    ]
    assert trials[1] == pytest.approx(trials[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["batch norm", "latent dit"])
def test_every_correction_works_on_other_networks(tmp_path, kind):
    path = tmp_path / "theirs.pt"
    if kind == "batch norm":
        torch.save(owners.train(seeded(owners.Normalised, 8), plain, IMAGES, LABELS, "data", 250).state_dict(), path)
        given = [f"teacher.network={OWNERS}:Normalised", "teacher.args={width:8}"]
    else:
        path, given = theirs.dit_pipeline(tmp_path / "dit", *theirs.autoencoder(100), 300), ["eval.guidance=1.5"]
    rfdistill(
        "improve",
        *untrained(*ALONE),
        *DIRECTIONS,
        "improve.budget=60000",
        f"teacher.path={path}",
        *given,
        "eval.samples=300",
        f"out={tmp_path}/run",
    )
    details, rows = results(tmp_path / "run")["improve"], by_method(tmp_path / "run")
    own = {trial["search"]: trial["fd"] for trial in details["trials"]}
    assert details["corrections"] == ["directions", "spans", "matching"] and own["matching"] < 0.9 * own["teacher"]
    # This autoencoder's own reconstructions score no better than the teacher, so latents have no gain to confirm.
    if kind == "batch norm":
        assert details["accepted"] and rows["improved"]["fd"] < rows["best_sampler"]["fd"]
        old, new = (torch.load(file) for file in (path, tmp_path / "run/model/theirs.pt"))
        assert new["up.1.running_var"].equal(old["up.1.running_var"]) and not new["out.bias"].equal(old["out.bias"])


@pytest.mark.slow
def test_a_pipeline_in_diffusers_convention_comes_back_as_one_and_a_time_is_a_budget(tmp_path, capsys):
    theirs = ["teacher.convention=data_to_noise", "teacher.time_scale=100"]
    rfdistill("train", *SHARED, *theirs, "teacher.conditional=false", f"out={tmp_path}/trained")
    unet = UNet2DModel.from_pretrained(tmp_path / "trained/teacher")
    DDPMPipeline(unet, FlowMatchEulerDiscreteScheduler()).save_pretrained(tmp_path / "mine")

    command = [
        "improve",
        *untrained(*ALONE),
        "improve.budget=20s",
        f"teacher.path={tmp_path}/mine",
        f"out={tmp_path}/run",
    ]
    assert " ".join(theirs) in refusal(capsys, *command, "teacher.convention=noise_to_data")
    rfdistill(*command)
    assert "should take about 20 s" in capsys.readouterr().err
    assert isinstance(DDPMPipeline.from_pretrained(tmp_path / "run/model").unet, UNet2DModel)
    assert folders.load_network(tmp_path / "run/model").convention == Convention("data_to_noise", 100)
