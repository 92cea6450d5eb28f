"""`run`, `train`, `evaluate` and `probe` work end to end on the digits."""

import csv

import pytest
from safetensors.torch import load_file
from support.builders import build_tiny_unet, write_digit_folder
from support.commands import (
    SMALL_RUN,
    SMALL_TRAIN,
    TINY_RUN,
    capture_error,
    read_all_files,
    read_results_json,
    rows_by_method,
    run_cli,
    with_teacher_from,
    without_teacher_training,
)

from rfdistill.models import network as network_module
from rfdistill.models.formats import folders
from rfdistill.storage.locks import lock_for_writing

METHODS = ["teacher", "pd", "sd_clipped", "sd", "sd_time", "sd_student", "finetune", "rescaled"]


def test_a_run_directory_has_the_documented_files_and_fields(finished_run):
    for name in ("report.html", "config.yaml", "figures/samples.png", "teacher/config.json", "model/README.md"):
        assert (finished_run / name).is_file()
    saved = read_results_json(finished_run)
    assert saved["format_version"] == 5 and saved["mixing"].keys() >= {"xi", "xi_stderr", "R", "R_pd", "C", "D"}
    assert [(row["nfe"], row["method"]) for row in saved["rows"]] == [(n, m) for n in (2, 4) for m in METHODS]
    fields = "method scale xi nfe network_calls samples risk features fd kid precision recall accuracy confidence"
    assert saved["rows"][0].keys() >= set(fields.split())
    with (finished_run / "results.csv").open() as file:
        assert [float(row["fd"]) for row in csv.DictReader(file)] == [row["fd"] for row in saved["rows"]]
    assert not list(finished_run.rglob("*.ckpt")) and not list(finished_run.rglob("*.tmp"))


def test_the_correction_undoes_the_scale(finished_run):
    rows, saved = rows_by_method(finished_run, nfe=4), read_results_json(finished_run)
    assert saved["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.15)
    assert saved["rescale"] * 0.35 == pytest.approx(1, abs=0.1)
    assert rows["pd"]["risk"] > rows["teacher"]["risk"] > rows["sd"]["risk"]
    assert all(rows[name]["fd"] < rows["teacher"]["fd"] / 2 for name in ("sd", "sd_time", "rescaled"))
    assert all(rows[name]["risk"] < rows["teacher"]["risk"] for name in ("sd_student", "finetune"))
    assert rows["sd_clipped"] == rows["teacher"] | {"method": "sd_clipped"}
    assert rows["teacher"]["risk"] != saved["mixing"]["R"]  # test data, not validation data


def test_reported_network_calls_equal_the_counted_ones(run_copy, monkeypatch):
    batch_sizes, original_call = [], network_module._call

    def counting_call(adapter, module, x, *rest):
        batch_sizes.append(len(x))
        return original_call(adapter, module, x, *rest)

    monkeypatch.setattr(network_module, "_call", counting_call)
    run_cli("evaluate", f"run={run_copy}", "eval.nfe=3", "eval.samples=8", "logger=csv")
    rows = rows_by_method(run_copy, nfe=3)
    assert [rows[name]["network_calls"] for name in METHODS] == [3, 3, 3, 6, 6, 3, 3, 3]
    assert batch_sizes.pop(0) == 3  # the check that the network's code is unchanged
    assert sum(batch_sizes) == 8 * sum(row["network_calls"] for name, row in rows.items() if name != "sd_clipped")


def test_evaluate_keeps_old_rows_and_trains_nothing(run_copy, capsys, tmp_path, monkeypatch):
    before, model = read_results_json(run_copy), read_all_files(run_copy / "model")
    monkeypatch.chdir(tmp_path)
    run_cli("evaluate", f"run={run_copy}", "eval.nfe=[4,5]", "logger=csv")
    after = read_results_json(run_copy)
    assert after["rows"][:16] == before["rows"] and {row["nfe"] for row in after["rows"][16:]} == {5}
    assert after["mixing"] == before["mixing"] and read_all_files(run_copy / "model") == model
    assert "Training" not in capsys.readouterr().err


def test_a_finished_run_is_never_overwritten(run_copy, capsys):
    before = read_all_files(run_copy)
    run_cli("run", *SMALL_RUN, f"out={run_copy}")
    assert "finished" in capsys.readouterr().err
    line = capture_error(capsys, "run", *SMALL_RUN, "scale=0.5", "student.lr=0.5", f"out={run_copy}")
    assert "scale (0.35 → 0.5)" in line and "student.lr" in line
    assert "command (run → train)" in capture_error(capsys, "train", *SMALL_TRAIN, f"out={run_copy}")
    assert read_all_files(run_copy) == before


def test_a_folder_with_other_files_is_refused_as_out(tmp_path, capsys):
    (tmp_path / "model").mkdir()
    assert "is no run directory but holds model" in capture_error(capsys, "run", f"out={tmp_path}")


def test_a_second_writer_is_refused(tmp_path, capsys):
    with lock_for_writing(tmp_path):
        assert "Another process is writing" in capture_error(capsys, "run", f"out={tmp_path}")


def test_a_student_that_cannot_move_returns_the_teacher(finished_run, tmp_path, capsys):
    run_cli("run", *with_teacher_from(finished_run, *TINY_RUN), "scale=1", "student.lr=1e-12", f"out={tmp_path}")
    assert "no direction to move in" in capsys.readouterr().out
    assert rows_by_method(tmp_path)["sd"] == rows_by_method(tmp_path)["teacher"] | {"method": "sd"}
    assert folders.load_network(tmp_path / "model").digest == folders.load_network(finished_run / "teacher").digest


@pytest.mark.slow
def test_student_settings_change_the_student_and_not_the_teacher(finished_run, tmp_path):
    xi_values = []
    for index, setting in enumerate(["seed=0", "student.interpolants=fresh", "student.init=scratch", "mixing.grid=2"]):
        run_cli("run", *TINY_RUN, setting, f"out={tmp_path}/{index}")
        xi_values.append(read_results_json(tmp_path / str(index))["mixing"]["xi"])
        assert (
            folders.load_network(tmp_path / f"{index}/teacher").digest
            == folders.load_network(finished_run / "teacher").digest
        )
    assert len(set(xi_values)) == 4


def test_an_unconditional_teacher_works_on_a_labelled_folder_whose_changes_are_noticed(tmp_path, capsys):
    root = write_digit_folder(tmp_path / "images")
    build_tiny_unet(classes=None).module.save_pretrained(tmp_path / "unet")
    arguments = ["data=folder", f"data.root={root}", f"teacher.path={tmp_path}/unet", "teacher.check=false"]
    run_cli("run", *without_teacher_training(*TINY_RUN), *arguments, f"out={tmp_path}/run")
    assert rows_by_method(tmp_path / "run")["sd"]["accuracy"] is None
    next(root.rglob("*.png")).unlink()
    assert "data (content)" in capture_error(
        capsys, "run", *without_teacher_training(*TINY_RUN), *arguments, f"out={tmp_path}/run"
    )
    assert "no longer" in capture_error(capsys, "evaluate", f"run={tmp_path}/run")


@pytest.mark.slow
def test_without_labels_the_features_are_pretrained(tmp_path):
    root = write_digit_folder(tmp_path / "images", count=40, labelled=False)
    run_cli(
        "run", *TINY_RUN, "teacher.steps=4", "eval.samples=8", "data=folder", f"data.root={root}", f"out={tmp_path}/run"
    )
    row = rows_by_method(tmp_path / "run")["sd"]
    assert (row["features"], row["accuracy"]) == ("timm/resnet18.a1_in1k", None)


def test_a_size_that_the_network_cannot_divide_is_refused(tmp_path, capsys):
    root = write_digit_folder(tmp_path / "images")
    assert "divide by 2" in capture_error(capsys, "run", "data=folder", f"data.root={root}", "data.image_size=7")


def test_a_nan_loss_stops_the_command_with_a_message(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        run_cli("train", *SMALL_TRAIN, "teacher.lr=1e30", f"out={tmp_path}")
    assert stop.value.code and "loss turned NaN" in capsys.readouterr().err


def test_probe_changes_the_last_layer_only_and_reports_its_real_risk(finished_probe):
    out = finished_probe.directory
    old, new = (load_file(out / name / "diffusion_pytorch_model.safetensors") for name in ("teacher", "model"))
    assert {name for name in old if not old[name].equal(new[name])} == {"conv_out.weight", "conv_out.bias"}
    path = {row["method"]: row["risk"] for row in read_results_json(out)["probe"]["path"] if row["lam"] == 1}
    assert path["pd"] > path["ridge"] > path["sd"] == pytest.approx(rows_by_method(out)["probe"]["risk"], rel=1e-5)
    assert "does not beat the original" in finished_probe.stdout


@pytest.mark.slow
def test_the_demo_meets_its_targets(tmp_path, finished_run):
    run_cli("run", f"out={tmp_path}")
    # Its few reference images are a fact of its protocol, and a warning only for those who chose the size.
    assert "are few" in read_results_json(tmp_path)["protocol"]["cautions"][0]
    assert not read_results_json(tmp_path)["warnings"]
    assert "are few" in read_results_json(finished_run)["warnings"][0]
    rows = rows_by_method(tmp_path)
    assert read_results_json(tmp_path)["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    assert rows["pd"]["risk"] > rows["teacher"]["risk"] > rows["sd"]["risk"]
    assert min(rows["sd"]["accuracy"], rows["sd_student"]["accuracy"]) >= 0.9
