"""`improve` finds a correction within its budget, and returns the teacher when it cannot confirm a gain."""

import shutil
import signal

import pytest
import torch
from diffusers import DDPMPipeline, FlowMatchEulerDiscreteScheduler, UNet2DModel
from support import user_networks
from support.builders import DIGIT_IMAGES, DIGIT_LABELS, NETWORKS_FILE, build_seeded, call_xty
from support.commands import (
    FULL_IMPROVE,
    SMALL_DIRECTIONS,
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

from rfdistill import load_model
from rfdistill.correction import matching, pacing, plan
from rfdistill.correction.context import Candidate
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.formats import folders
from rfdistill.models.network import extrapolate_weights
from rfdistill.results.rows import Row

# Without the control and the curve, which cost time and change no correction.
CORRECTIONS_ONLY = [*SMALL_IMPROVE, "improve.control=false", "improve.curve=[]"]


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
    assert "exported unchanged" in (out / "model/README.md").read_text()


@pytest.mark.slow
def test_improve_beats_the_best_sampler_within_its_budget_and_records_the_sampler_it_is_for(
    finished_improve, tmp_path, capsys
):
    shutil.copytree(finished_improve.directory, tmp_path, dirs_exist_ok=True)
    details, rows = read_results_json(tmp_path)["improve"], rows_by_method(tmp_path)
    stdout, stderr = finished_improve.stdout, finished_improve.stderr
    assert details["accepted"] and details["trained_on"] == ["own"] and details["confirmation"].get("distance") is None
    assert details["corrections"] == ["solver", "paths", "matching"] and details["features"] == "judges"
    assert sum(trial["search"].startswith("matching") for trial in details["trials"]) == 3
    assert details["confirmation"]["with_noise"]["accepted"] and "With noise of deviation 0.05" in " ".join(
        stdout.split()
    )
    assert details["with_noise"]["classifier"]["after"] < details["with_noise"]["classifier"]["before"]
    assert min(details["ranking"], key=lambda trial: trial["distance"]) in details["samplers"]
    assert rows["improved"]["fd"] < rows["best_sampler"]["fd"] <= rows["teacher"]["fd"]
    assert rows["improved"]["fd_vs_best"] == rows["improved"]["fd"] - rows["best_sampler"]["fd"]
    assert {row["network_calls"] for row in rows.values()} == {2}
    best = min(details["samplers"], key=lambda trial: trial["fd"]["classifier"])
    assert all(rows["best_sampler"][key] == best[key] for key in ("sampler", "nfe", "shift", "start"))
    *spent, control = (cost["passes"] for cost in details["costs"])
    assert 0.95 * details["budget"] < sum(spent) <= details["budget"] and control == pytest.approx(sum(spent), rel=0.01)
    assert details["confirmation"]["images"] == 135 and details["copying"].keys() == {"best_sampler", "improved"}
    assert {(row["method"], row["network_calls"]) for row in details["curve"]} == {("teacher", 4), ("best_sampler", 4)}
    assert stderr.index("should take about") < stderr.index("Training the") and "of the budget is spent" in stderr
    assert all("of the teacher's best sampler" in text for text in (stdout, (tmp_path / "model/README.md").read_text()))

    assert load_model(tmp_path).sampling == sampling_of_row(rows["improved"])
    run_cli("sample", f"model={tmp_path}", "n=1", "nfe=3", f"out={tmp_path}/samples")
    assert f"warning: This model was made for {sampling_of_row(rows['improved'])}" in capsys.readouterr().err
    run_cli("evaluate", f"run={tmp_path}", "eval.sampler=heun", "eval.nfe=1", "logger=csv")
    run_cli("report", f"runs={tmp_path}", f"out={tmp_path}/report")
    assert "best_sampler → improved" in (tmp_path / "report/table.md").read_text()


@pytest.mark.slow
def test_directions_run_when_selected_and_a_fixed_sampler_is_kept(run_improve, tmp_path):
    details = run_improve(
        *CORRECTIONS_ONLY,
        *SMALL_DIRECTIONS,
        "improve.budget=null",
        "improve.corrections=[directions]",
        "eval.sampler=euler",
        "improve.features=classifier",
    )
    assert details["xi"].keys() == {"early", "short", "self_sample"} and details["features"] == "classifier"
    rows = rows_by_method(tmp_path)
    assert sampling_of_row(rows["improved"]) == Sampling(2) and "best_sampler" in rows


def test_a_direction_that_cannot_help_gets_the_teacher_back(run_improve, finished_run, tmp_path):
    early_only = [
        "improve.corrections=[directions]",
        "improve.directions=[early]",
        f"improve.early={finished_run}/teacher",
    ]
    assert run_improve(*CORRECTIONS_ONLY, *early_only, "improve.budget=null")["xi"] == {"early": 0}
    assert_teacher_is_returned(finished_run, tmp_path)


def overrated_correction(context, start, requested, passes):
    """Return a network that is worse than the teacher, with a claimed FD of 0."""
    worse = extrapolate_weights(start.network, (0.2, start.network.reinitialize((1,))))
    return Candidate("lucky", worse, start.sampling, Estimate(0.0, start.score.samples, start.score.reference))


def harmful_correction(context, start, requested, passes):
    """Return that same network, with its true score."""
    return context.score_candidate(
        "harm", overrated_correction(context, start, requested, passes).network, start.sampling
    )


def test_an_earlier_gain_survives_a_harmful_correction_and_a_failed_confirmation(run_improve, monkeypatch):
    monkeypatch.setitem(plan.CORRECTIONS, "solver", plan.Correction(harmful_correction, 0.1))
    monkeypatch.setitem(plan.CORRECTIONS, "matching", plan.Correction(overrated_correction, 1.0))
    details = run_improve(*CORRECTIONS_ONLY, "eval.nfe=1", "improve.budget=10000")
    assert (details["left_out"], details["rejected"]) == (["solver"], ["lucky"])
    assert details["accepted"] and details["candidate"] == "paths" and details["confirmation"]["stderrs"] > 2.2


@pytest.mark.slow
def test_a_finished_run_goes_on_with_a_larger_budget_and_keeps_its_gain(
    finished_improve, finished_run, tmp_path, capsys, monkeypatch
):
    out = shutil.copytree(finished_improve.directory, tmp_path / "run")
    command = ["improve", *with_teacher_from(finished_run, *FULL_IMPROVE), f"out={out}"]
    first, files = read_results_json(out)["improve"], read_all_files(out)
    for too_small in (20000, 24100):
        assert "raise it to" in capture_error(capsys, *command, f"improve.budget={too_small}")
    assert "other settings" in capture_error(capsys, *command, "improve.budget=30000", "seed=1")
    assert read_all_files(out) == files

    run_cli(*command, "improve.budget=30000")
    second, stderr = read_results_json(out)["improve"], capsys.readouterr().err
    assert "Training the matching_2" in stderr and "Training the paths" not in stderr
    assert second["trials"][: len(first["trials"])] == first["trials"] and second["budget"] == 30000
    spent_first, spent = (sum(cost["passes"] for cost in details["costs"][:-1]) for details in (first, second))
    assert spent_first + 4000 < spent <= 30000  # the rest is held back for a confirmation by distance
    assert second["accepted"] and second["confirmation"]["gain"] <= first["confirmation"]["gain"]

    exported = folders.load_network(out / "model").digest
    monkeypatch.setattr(matching, "match_features", lambda *arguments: overrated_correction(*arguments[:4]))
    run_cli(*command, "improve.budget=36000")
    assert read_results_json(out)["improve"]["rejected"][-1] == "lucky"
    assert folders.load_network(out / "model").digest == exported


def test_a_correction_that_only_looked_good_fails_its_confirmation(run_improve, finished_run, tmp_path, monkeypatch):
    monkeypatch.setitem(plan.CORRECTIONS, "matching", plan.Correction(overrated_correction, 1.0))
    confirmation = run_improve(*CORRECTIONS_ONLY, "improve.corrections=[matching]", "eval.start=null")["confirmation"]
    rows = rows_by_method(tmp_path)
    assert rows["best_sampler"]["start"] > 0 and rows["best_sampler"]["fd"] < 0.5 * rows["teacher"]["fd"]
    assert confirmation["fd"] > confirmation["teacher_fd"] and confirmation["images_needed"] is None
    assert_teacher_is_returned(finished_run, tmp_path)


def test_a_slow_default_is_reduced_and_the_verdict_claims_only_nearness(run_improve, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pacing, "measure_image_times", lambda *_: (0.3, 0.0))  # a published DDPM on a CPU
    sizes = [size for size in SMALL_TRAIN if not size.startswith(("eval.samples", "mixing.points", "eval.nfe"))]
    details = run_improve(
        *sizes, "eval.nfe=4", "eval.features=classifier", "improve.corrections=[solver]", "eval.start=0.2"
    )
    captured, rows = capsys.readouterr(), rows_by_method(tmp_path)
    assert details["budget"] < 6000 and details["features"] == "paths" and "finetune" not in rows
    assert rows["improved"]["samples"] == details["reduced"]["eval.samples"] == 100
    assert "would take over 30 min" in captured.err and "eval.samples=100" in captured.err
    distance, verdict = details["confirmation"]["distance"], " ".join(captured.out.split())
    assert details["accepted"] and distance["after"] < distance["before"] - 2 * distance["stderr"]
    assert "nearer to its many-step teacher" in verdict and "of the FD of" not in verdict
    assert folders.load_network(tmp_path / "model").digest == folders.load_network(tmp_path / "teacher").digest
    assert load_model(tmp_path).sampling == sampling_of_row(rows["improved"])

    run_cli("evaluate", f"run={tmp_path}", "eval.nfe=1", "logger=csv")
    assert {row["samples"] for row in read_results_json(tmp_path)["rows"]} == {100}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("improve.budget=20", "write it as 20min"),
        ("improve.budget=soon", "is no budget"),
        ("eval.sampler=dopri5", "fixed number of calls"),
        ("eval.sampler=heun improve.corrections=[spans]", "for Euler steps"),
        ("eval.sampler=heun improve.corrections=[paths]", "one call a step"),
        ("eval.sampler=euler improve.corrections=[solver]", "a sampler of its own"),
        ("improve.features=[classifier]", "only a judge"),
        ("improve.features=[resnet]", "are not known"),
        ("improve.features=[own] improve.corrections=[paths]", "no effect without matching"),
        ("improve.corrections=[spans,paths]", "leave spans out"),
        ("improve.corrections=[matching] improve.short.steps=5", "add directions"),
    ],
)
def test_settings_that_cannot_work_are_refused(finished_run, capsys, settings, cause):
    overrides = [*with_teacher_from(finished_run, *CORRECTIONS_ONLY), *settings.split()]
    assert cause in capture_error(capsys, "improve", *overrides)


@pytest.mark.slow
def test_improve_ends_alike_when_killed_in_each_correction_or_split_over_ranks(finished_run, tmp_path):
    frequent_checkpoints = ["trainer.checkpoint_seconds=0", "trainer.log_every=2"]
    command = [
        "improve",
        *with_teacher_from(finished_run, *CORRECTIONS_ONLY),
        "improve.budget=10000",
        "improve.corrections=[solver,paths,matching]",
        *frequent_checkpoints,
    ]
    run_process(*command, f"out={tmp_path}/straight")
    for stage in ("paths step", "matching step"):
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
def test_every_correction_works_on_a_batch_norm_unet_and_a_latent_dit(request, tmp_path, kind):
    path = tmp_path / "checkpoint.pt"
    corrections = ["directions", *(["spans"] if kind == "batch norm" else ["solver", "paths"]), "matching"]
    if kind == "batch norm":
        net = build_seeded(user_networks.BatchNormUNet, width=8)
        user_networks.train_flow(net, call_xty, DIGIT_IMAGES, DIGIT_LABELS, target="data", steps=250)
        torch.save(net.state_dict(), path)
        teacher_args = [f"teacher.network={NETWORKS_FILE}:BatchNormUNet", "teacher.args={width:8}"]
    else:
        path = shutil.copytree(request.getfixturevalue("latent_models") / "dit", tmp_path / "dit")
        teacher_args = ["eval.guidance=1.5"]
    run_cli(
        "improve",
        *without_teacher_training(*CORRECTIONS_ONLY),
        *SMALL_DIRECTIONS,
        "improve.budget=60000",
        "improve.features=own",
        f"improve.corrections=[{','.join(corrections)}]",
        f"teacher.path={path}",
        *teacher_args,
        "eval.samples=300",
        f"out={tmp_path}/run",
    )
    details, rows = read_results_json(tmp_path / "run")["improve"], rows_by_method(tmp_path / "run")
    trial_fds = {trial["search"]: trial["fd"] for trial in details["trials"]}
    assert details["corrections"] == corrections
    assert trial_fds["matching"] < 0.9 * trial_fds["teacher"]
    # This autoencoder's own reconstructions score no better than the teacher, so latents have no gain to confirm.
    if kind == "batch norm":
        assert details["accepted"] and rows["improved"]["fd"] < rows["best_sampler"]["fd"]
        old, new = (torch.load(file) for file in (path, tmp_path / "run/model/checkpoint.pt"))
        assert new["up.1.running_var"].equal(old["up.1.running_var"]) and not new["out.bias"].equal(old["out.bias"])


@pytest.mark.slow
def test_latents_are_matched_in_pretrained_features_under_an_independent_judge(latent_models, tmp_path, capsys):
    features = "timm/resnet18.a1_in1k@32"
    run_cli(
        "improve",
        *without_teacher_training(*CORRECTIONS_ONLY),
        f"teacher.path={shutil.copytree(latent_models / 'dit', tmp_path / 'dit')}",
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
def test_a_diffusers_pipeline_is_exported_as_one_under_a_time_budget(tmp_path, capsys):
    convention_args = ["teacher.convention=data_to_noise", "teacher.time_scale=100"]
    run_cli("train", *SMALL_TRAIN, *convention_args, "teacher.conditional=false", f"out={tmp_path}/trained")
    unet = UNet2DModel.from_pretrained(tmp_path / "trained/teacher")
    DDPMPipeline(unet, FlowMatchEulerDiscreteScheduler()).save_pretrained(tmp_path / "mine")

    command = [
        "improve",
        *without_teacher_training(*CORRECTIONS_ONLY),
        "improve.budget=20s",
        f"teacher.path={tmp_path}/mine",
        f"out={tmp_path}/run",
    ]
    assert " ".join(convention_args) in capture_error(capsys, *command, "teacher.convention=noise_to_data")
    run_cli(*command)
    assert "should take about 20 s" in capsys.readouterr().err
    assert isinstance(DDPMPipeline.from_pretrained(tmp_path / "run/model").unet, UNet2DModel)
    assert folders.load_network(tmp_path / "run/model").convention == Convention("data_to_noise", 100)
