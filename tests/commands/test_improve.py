"""`improve` trains within its budget, says how the result compares, and returns the teacher if it gained nothing."""

import re
import shutil
import signal

import numpy as np
import pytest
import torch
from diffusers import DDPMPipeline, DiffusionPipeline, FlowMatchEulerDiscreteScheduler, UNet2DModel
from support import user_networks
from support.builders import DIGIT_IMAGES, DIGIT_LABELS, NETWORKS_FILE, build_seeded, call_xty, extrapolate_weights
from support.commands import (
    FULL_IMPROVE,
    SMALL_IMPROVE,
    SMALL_TRAIN,
    capture_error,
    read_all_files,
    read_results_json,
    read_until,
    rows_by_method,
    run_cli,
    run_process,
    start_process,
    with_teacher_from,
    without_teacher_training,
)
from torch.nn.functional import interpolate

from rfdistill import load_model
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement import planning
from rfdistill.improvement.budget import Speed
from rfdistill.models.convention import Convention
from rfdistill.models.formats import folders
from rfdistill.results.rows import Row
from rfdistill.stages import Finetune, Model, Stage
from rfdistill.storage.formats import read_json


class Harmful(Stage):
    """Moves the weights towards random ones."""

    def fit(self, model, data, trainer):
        return Model(extrapolate_weights(model.network, (0.2, model.network.reinitialize((1,)))), model.sampling)

    def expect_seconds(self, *_):
        return 0.0


class Lucky(Harmful):
    """Does the same harm, which the search fails to see."""

    def fit(self, model, data, trainer):
        worse, is_step_back = super().fit(model, data, trainer), trainer.validator.is_step_back
        trainer.validator.is_step_back = lambda later, earlier: later is not worse and is_step_back(later, earlier)
        return worse


def list_stages(*names):
    """Return the override for these stages of ours or of this file."""
    targets = (f"'{__file__}:{name}'" if name in globals() else f"rfdistill.stages.{name}" for name in names)
    return f"improve.stages=[{','.join(f'{{_target_:{target}}}' for target in targets)}]"


@pytest.fixture
def run_improve(finished_run, tmp_path):
    """Return a function that runs `improve` on the small digits teacher, and returns `improve` of results.json."""

    def run(*overrides, out=tmp_path):
        run_cli("improve", *with_teacher_from(finished_run, *overrides), f"out={out}")
        return read_results_json(out)["improve"]

    return run


def sampling_of_row(row):
    return Row(**row).sampling


def assert_teacher_is_returned(finished_run, out):
    """Check that the `improve` in `out` exported the teacher's weights unchanged, with the teacher's best sampler."""
    rows = rows_by_method(out)
    assert rows["improved"] == rows["best_sampler"] | {"method": "improved"}
    assert folders.load_network(out / "model").digest == folders.load_network(finished_run / "teacher").digest
    assert load_model(out).sampling == sampling_of_row(rows["best_sampler"])
    assert "your own weights are exported" in (out / "model/README.md").read_text()


@pytest.mark.slow
def test_improve_beats_the_best_sampler_within_its_budget_and_records_the_sampler_it_is_for(
    finished_improve, tmp_path, capsys
):
    shutil.copytree(finished_improve.directory, tmp_path, dirs_exist_ok=True)
    details, rows = read_results_json(tmp_path)["improve"], rows_by_method(tmp_path)
    stdout, stderr = finished_improve.stdout, finished_improve.stderr
    assert details["accepted"] and details["trained_on"] == ["own"]
    assert details["corrections"] == ["solver", "paths", "matching"] and details["features"] == "judges"
    assert details["confirmation"]["with_noise"]["accepted"]
    assert details["with_noise"]["classifier"]["after"] < details["with_noise"]["classifier"]["before"]
    assert min(details["ranking"], key=lambda trial: trial["distance"]) in details["samplers"]
    assert rows["improved"]["fd"] < rows["best_sampler"]["fd"] <= rows["teacher"]["fd"]
    assert rows["improved"]["fd_vs_best"] == rows["improved"]["fd"] - rows["best_sampler"]["fd"]
    calls = {method: row["network_calls"] for method, row in rows.items()}
    assert calls == {"original": 6, "teacher": 2, "best_sampler": 2, "improved": 2, "finetune": 2}
    assert rows["original"]["energy"] > rows["improved"]["energy"] and details["outcome"] == "better"
    keys = ("sampler", "nfe", "shift", "start")
    assert any(all(rows["best_sampler"][key] == trial[key] for key in keys) for trial in details["samplers"])
    control = sum(read_json(path)[1]["passes"] for path in tmp_path.glob("stages/improve/finetune_for_*/*.json"))
    spent = sum(cost["passes"] for cost in details["costs"])
    assert 0.95 * details["budget"] < spent <= details["budget"] and control == pytest.approx(spent, rel=0.01)
    assert details["confirmation"]["images"] == 135 and details["copying"].keys() == {"original", "improved"}
    assert {(row["method"], row["network_calls"]) for row in details["curve"]} == {("teacher", 4), ("best_sampler", 4)}
    assert stderr.index("should take about") < stderr.index("Training the")
    card, page = (tmp_path / "model/README.md").read_text(), (tmp_path / "report.html").read_text()
    for text in (stdout, card.split("---\n")[2], re.sub("<.*?>", "", page.split("<body>")[1])):
        first, second = [line for line in text.splitlines() if line][:2]
        assert re.fullmatch(r"Against the original: better\. FD -.* 2 network calls for 6, .* times as fast\.", first)
        assert second.startswith("Training against the best free sampler") and "give no valid densities" in text
    assert stdout.count("method ") == 1 and page.index('id="samples"') < page.index('id="fd_over_cost"') < page.index(
        "<table>"
    )

    assert load_model(tmp_path).sampling == sampling_of_row(rows["improved"])
    run_cli("sample", f"model={tmp_path}", "n=1", "nfe=3", f"out={tmp_path}/samples")
    assert f"warning: This model was made for {sampling_of_row(rows['improved'])}" in capsys.readouterr().err
    run_cli("evaluate", f"run={tmp_path}", "eval.sampler=heun", "eval.nfe=1", "logger=csv")
    run_cli("report", f"runs={tmp_path}", f"out={tmp_path}/report")
    assert "best_sampler → improved" in (tmp_path / "report/table.md").read_text()


def test_a_direction_that_cannot_help_gets_the_teacher_back(run_improve, finished_run, tmp_path):
    early_only = [
        "improve.corrections=[directions]",
        "improve.directions=[early]",
        f"improve.early={finished_run}/teacher",
    ]
    assert run_improve(*SMALL_IMPROVE, *early_only)["xi"] == {"early": 0}
    assert_teacher_is_returned(finished_run, tmp_path)


@pytest.mark.slow
def test_an_earlier_gain_survives_a_harmful_stage_and_a_failed_confirmation(run_improve):
    details = run_improve(
        *SMALL_IMPROVE, "eval.nfe=1", "improve.budget=20000", list_stages("Harmful", "Paths", "Lucky")
    )
    assert (details["left_out"], details["rejected"]) == (["harmful"], ["lucky"])
    assert details["accepted"] and details["candidate"] == "paths" and details["confirmation"]["stderrs"] > 2.2


@pytest.mark.slow
def test_a_finished_run_goes_on_with_a_larger_budget_and_keeps_its_gain(
    finished_improve, finished_run, tmp_path, capsys, monkeypatch
):
    out = shutil.copytree(finished_improve.directory, tmp_path / "run")
    command = ["improve", *with_teacher_from(finished_run, *FULL_IMPROVE), f"out={out}"]
    monkeypatch.setattr(Finetune, "fit", lambda self, model, *_: model)  # the control would take as long again
    first, files = read_results_json(out)["improve"], read_all_files(out)
    for too_small in (20000, 24100):
        assert "raise it to" in capture_error(capsys, *command, f"improve.budget={too_small}")
    assert "other settings" in capture_error(capsys, *command, "improve.budget=30000", "seed=1")
    assert read_all_files(out) == files

    run_cli(*command, "improve.budget=32000")
    second, stderr = read_results_json(out)["improve"], capsys.readouterr().err
    assert "Training the matching_at_2_more_1" in stderr and "Training the paths" not in stderr
    searched = [trial for trial in first["trials"] if trial["search"] != "teacher"]
    assert all(trial in second["trials"] for trial in searched) and second["budget"] == 32000
    spent = sum(cost["passes"] for cost in second["costs"] if not cost["stage"].endswith("finetune"))
    assert 29000 < spent <= 32000
    assert second["accepted"] and second["confirmation"]["gain"] <= first["confirmation"]["gain"]

    exported, fit = folders.load_network(out / "model").digest, Stage.fit
    monkeypatch.setattr(
        Stage, "fit", lambda *given: Lucky().fit(*given[1:]) if "more_2" in given[3].name else fit(*given)
    )
    run_cli(*command, "improve.budget=90000")
    assert read_results_json(out)["improve"]["rejected"][-1] == "matching"
    assert folders.load_network(out / "model").digest == exported


def test_a_stage_that_only_looked_good_fails_its_confirmation(run_improve, finished_run, tmp_path):
    confirmation = run_improve(*SMALL_IMPROVE, list_stages("Lucky"), "eval.start=null")["confirmation"]
    rows = rows_by_method(tmp_path)
    assert rows["best_sampler"]["start"] > 0 and rows["best_sampler"]["fd"] < 0.5 * rows["teacher"]["fd"]
    assert confirmation["fd"] > confirmation["teacher_fd"] and confirmation["images_needed"] is None
    assert_teacher_is_returned(finished_run, tmp_path)


def test_the_scoring_of_a_slow_network_is_reduced_and_a_solver_changes_no_weight(
    run_improve, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(planning, "measure_speed", lambda *_: Speed(call=0.1, judges=0.0))  # a published DDPM on a CPU
    sizes = [size for size in SMALL_TRAIN if not size.startswith(("eval.samples", "mixing.points", "eval.nfe"))]
    details = run_improve(
        *sizes, "eval.nfe=4", "eval.features=classifier", "improve.corrections=[solver]", "eval.start=0.2"
    )
    stderr, rows = capsys.readouterr().err, rows_by_method(tmp_path)
    count = details["reduced"]["eval.samples"]
    assert rows["improved"]["samples"] == count < 200 and "old_loop" not in details["contrasts"]
    assert (
        "takes at most about" in stderr and f"eval.samples={count}" in stderr and "since more change little" in stderr
    )
    assert folders.load_network(tmp_path / "model").digest == folders.load_network(tmp_path / "teacher").digest
    assert load_model(tmp_path).sampling == sampling_of_row(rows["improved"])

    run_cli("evaluate", f"run={tmp_path}", "eval.nfe=1", "logger=csv")
    assert {row["samples"] for row in read_results_json(tmp_path)["rows"]} == {count}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("improve.budget=20", "write it as 20min"),
        ("improve.budget=soon", "is no budget"),
        ("eval.sampler=dopri5", "fixed number of calls"),
        ("eval.sampler=heun improve.corrections=[paths]", "one call a step"),
        ("eval.sampler=euler improve.corrections=[solver]", "a sampler of its own"),
        ("improve.features=[classifier]", "only a judge"),
        ("improve.features=[resnet]", "are not known"),
        ("improve.features=[own] improve.corrections=[paths]", "no effect without matching"),
        ("improve.corrections=[spans]", "use one of directions, solver, paths, matching"),
        ("improve.corrections=[matching] improve.directions=[short]", "add directions"),
        ("improve.directions=[short] improve.lora=2", "whole networks"),
        ("improve.stages=[{_target_:torch.nn.Identity}]", "is no stage"),
        ("improve.stages=[{_target_:rfdistill.stages.Stage}]", "has no loss"),
        ("eval.nfe=[auto,2]", "whole numbers, or auto"),
    ],
)
def test_settings_that_cannot_work_are_refused(finished_run, capsys, settings, cause):
    overrides = [*with_teacher_from(finished_run, *SMALL_IMPROVE), *settings.split()]
    assert cause in capture_error(capsys, "improve", *overrides)


@pytest.mark.slow
def test_improve_ends_alike_when_killed_in_each_stage_or_split_over_ranks(finished_run, tmp_path):
    frequent_checkpoints = ["trainer.checkpoint_seconds=0", "trainer.log_every=2"]
    command = [
        "improve",
        *with_teacher_from(finished_run, *SMALL_IMPROVE),
        "improve.budget=10000",
        "improve.corrections=[solver,paths,matching]",
        *frequent_checkpoints,
    ]
    run_process(*command, f"out={tmp_path}/straight")
    for stage in ("paths_at_2_round_1 step", "matching_at_2_round_1 step"):
        process = start_process(*command, f"out={tmp_path}/killed")
        read_until(process, stage)
        read_until(process, stage)
        process.send_signal(signal.SIGKILL)
        process.communicate()
    assert "Continuing from step" in run_process(*command, f"out={tmp_path}/killed")
    straight, killed = (read_results_json(tmp_path / name) for name in ("straight", "killed"))
    assert killed["rows"] == straight["rows"] and killed["improve"]["trials"] == straight["improve"]["trials"]

    run_process(*command, "trainer.devices=2", "trainer.accumulate=2", f"out={tmp_path}/shared")
    trials = [
        [trial["fd"] for trial in results["improve"]["trials"]]
        for results in (straight, read_results_json(tmp_path / "shared"))
    ]
    assert trials[1] == pytest.approx(trials[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["batch norm", "latent dit"])
def test_every_stage_works_on_a_batch_norm_unet_and_a_latent_dit(request, tmp_path, kind):
    path = tmp_path / "checkpoint.pt"
    corrections = ["directions", *([] if kind == "batch norm" else ["solver"]), "paths", "matching"]
    if kind == "batch norm":
        net = build_seeded(user_networks.BatchNormUNet, width=8)
        user_networks.train_flow(net, call_xty, DIGIT_IMAGES, DIGIT_LABELS, target="data", steps=250)
        torch.save(net.state_dict(), path)
        teacher_args = [
            f"teacher.network={NETWORKS_FILE}:BatchNormUNet",
            "teacher.args={width:8}",
            "eval.sampler=euler",
        ]
    else:
        path = shutil.copytree(request.getfixturevalue("latent_models") / "dit", tmp_path / "dit")
        teacher_args = ["eval.guidance=1.5"]
    run_cli(
        "improve",
        *without_teacher_training(*SMALL_IMPROVE),
        "data=digits",
        "improve.budget=40000",
        "improve.features=own",
        f"improve.corrections=[{','.join(corrections)}]",
        f"teacher.path={path}",
        *teacher_args,
        "eval.samples=300",
        f"out={tmp_path}/run",
    )
    details, rows = read_results_json(tmp_path / "run")["improve"], rows_by_method(tmp_path / "run")
    lowest = {
        name: min(t["fd"] for t in details["trials"] if t["search"].startswith(name))
        for name in ("teacher", "matching")
    }
    assert details["corrections"] == corrections and details["xi"].keys() == {"short", "self_sample"}
    assert details["accepted"] and rows["improved"]["energy"] < rows["best_sampler"]["energy"]
    assert rows["improved"]["network_calls"] == 2  # with any guidance folded in
    # This autoencoder's own reconstructions have no lower FD than the teacher, so latents gain only in that score.
    if kind == "batch norm":
        assert lowest["matching"] < 0.9 * lowest["teacher"]
        assert rows["improved"]["fd"] < rows["best_sampler"]["fd"]
        assert sampling_of_row(rows["improved"]) == Sampling(2)  # the sampler that was fixed
        old, new = (torch.load(file) for file in (path, tmp_path / "run/model/checkpoint.pt"))
        assert new["up.1.running_var"].equal(old["up.1.running_var"]) and not new["out.bias"].equal(old["out.bias"])


@pytest.mark.slow
def test_latents_are_matched_in_pretrained_features_under_an_independent_judge(latent_models, tmp_path, capsys):
    features = "timm/resnet18.a1_in1k@32"
    run_cli(
        "improve",
        *without_teacher_training(*SMALL_IMPROVE),
        f"teacher.path={shutil.copytree(latent_models / 'dit', tmp_path / 'dit')}",
        "data=digits",
        "eval.nfe=1",
        "eval.reference=100",
        "improve.budget=4000",
        "improve.corrections=[matching]",
        f"improve.features=[{features},own]",
        f"out={tmp_path}/run",
    )
    details, card = read_results_json(tmp_path / "run")["improve"], (tmp_path / "run/model/README.md").read_text()
    assert details["trained_on"] == [features, "own"] and details["judges"] == ["classifier", "dinov2@56"]
    assert details["independent_judges"] == ["dinov2@56"] and "dinov2@56 joins the judges" in capsys.readouterr().err
    assert details["accepted"] and "flatters Inception" in card
    assert "flatters Inception" in (tmp_path / "run/report.html").read_text()
    run_cli("evaluate", f"run={tmp_path}/run", "eval.nfe=2", "logger=csv")
    assert {row["features"] for row in read_results_json(tmp_path / "run")["rows"] if row["nfe"] == 2} == {
        *details["judges"]
    }


@pytest.mark.slow
def test_colour_pictures_are_matched_in_two_pretrained_networks_by_default(tmp_path):
    colour = torch.tensor([255, 180, 100]).view(3, 1, 1)
    pictures = colour * interpolate(DIGIT_IMAGES[:800].float(), size=16, mode="bilinear")
    np.savez(tmp_path / "data.npz", image=pictures.byte(), label=DIGIT_LABELS[:800])
    sizes = [*SMALL_IMPROVE, "teacher.steps=60", "eval.nfe=1", "improve.budget=2500", "improve.corrections=[matching]"]
    data = ["data=folder", f"data.root={tmp_path}/data.npz", "eval.features=dinov2@56"]
    run_cli("improve", *sizes, *data, f"out={tmp_path}/run")
    details, rows = read_results_json(tmp_path / "run")["improve"], rows_by_method(tmp_path / "run")
    assert details["trained_on"] == ["timm/resnet50.a1_in1k@64", "timm/convnext_tiny.fb_in22k@64"]
    assert details["independent_judges"] == ["dinov2@56"]
    assert details["accepted"] and rows["improved"]["fd"] < 0.9 * rows["best_sampler"]["fd"]


@pytest.mark.slow
def test_a_diffusers_pipeline_is_exported_as_one_under_a_time_budget(tmp_path, capsys):
    convention_args = ["teacher.convention=data_to_noise", "teacher.time_scale=100"]
    run_cli("train", *SMALL_TRAIN, *convention_args, "teacher.conditional=false", f"out={tmp_path}/trained")
    unet = UNet2DModel.from_pretrained(tmp_path / "trained/teacher")
    DDPMPipeline(unet, FlowMatchEulerDiscreteScheduler()).save_pretrained(tmp_path / "mine")

    command = [
        "improve",
        *without_teacher_training(*SMALL_IMPROVE),
        "data=digits",
        "improve.budget=10s",
        f"teacher.path={tmp_path}/mine",
        f"out={tmp_path}/run",
    ]
    assert " ".join(convention_args) in capture_error(capsys, *command, "teacher.convention=noise_to_data")
    run_cli(*command)
    assert re.search(r"should take about \d+ s", capsys.readouterr().err)
    assert isinstance(
        DiffusionPipeline.from_pretrained(tmp_path / "run/model", trust_remote_code=True).unet, UNet2DModel
    )
    assert folders.load_network(tmp_path / "run/model").convention == Convention("data_to_noise", 100)
