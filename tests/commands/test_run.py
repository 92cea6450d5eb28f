import csv
import shutil

import pytest
from safetensors.torch import load_file
from support.commands import BRIEF, SHARED, SMALL, by_method, loaded, refusal, results, rfdistill, snapshot, untrained
from support.samples import digit_folder, network

from rfdistill.models import network as interface
from rfdistill.models.formats import folders
from rfdistill.storage.locks import lock_for_writing

METHODS = ["teacher", "pd", "sd_clipped", "sd", "sd_time", "sd_student", "finetune", "rescaled"]


def test_a_run_directory_has_what_the_interface_promises(finished):
    for name in ("report.html", "config.yaml", "figures/samples.png", "teacher/config.json", "model/README.md"):
        assert (finished / name).is_file()
    saved = results(finished)
    assert saved["format_version"] == 2 and saved["mixing"].keys() >= {"xi", "xi_stderr", "R", "R_pd", "C", "D"}
    assert [(row["nfe"], row["method"]) for row in saved["rows"]] == [(n, m) for n in (2, 4) for m in METHODS]
    fields = "method scale xi nfe network_calls samples risk features fd kid precision recall accuracy confidence"
    assert saved["rows"][0].keys() >= set(fields.split())
    with (finished / "results.csv").open() as file:
        assert [float(row["fd"]) for row in csv.DictReader(file)] == [row["fd"] for row in saved["rows"]]
    assert not list(finished.rglob("*.ckpt")) and not list(finished.rglob("*.tmp"))


def test_the_correction_undoes_the_scale(finished):
    rows, saved = by_method(finished, nfe=4), results(finished)
    assert saved["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.15)
    assert saved["rescale"] * 0.35 == pytest.approx(1, abs=0.1)
    assert rows["pd"]["risk"] > rows["teacher"]["risk"] > rows["sd"]["risk"]
    assert all(rows[name]["fd"] < rows["teacher"]["fd"] / 2 for name in ("sd", "sd_time", "rescaled"))
    assert all(rows[name]["risk"] < rows["teacher"]["risk"] for name in ("sd_student", "finetune"))
    assert rows["sd_clipped"] == rows["teacher"] | {"method": "sd_clipped"}
    assert rows["teacher"]["risk"] != saved["mixing"]["R"]  # test data, not validation data


def test_network_calls_are_what_a_counter_sees(finished, tmp_path, monkeypatch):
    seen, predict = [], interface._call
    monkeypatch.setattr(interface, "_call", lambda *given: seen.append(len(given[2])) or predict(*given))
    copy = shutil.copytree(finished, tmp_path / "run")
    rfdistill("evaluate", f"run={copy}", "eval.nfe=3", "eval.samples=8", "logger=csv")
    rows = by_method(copy, nfe=3)
    assert [rows[name]["network_calls"] for name in METHODS] == [3, 3, 3, 6, 6, 3, 3, 3]
    assert sum(seen) == 8 * sum(row["network_calls"] for name, row in rows.items() if name != "sd_clipped")


def test_evaluate_keeps_old_rows_and_trains_nothing(run_copy, capsys, tmp_path, monkeypatch):
    before, model = results(run_copy), snapshot(run_copy / "model")
    monkeypatch.chdir(tmp_path)
    rfdistill("evaluate", f"run={run_copy}", "eval.nfe=[4,5]", "logger=csv")
    after = results(run_copy)
    assert after["rows"][:16] == before["rows"] and {row["nfe"] for row in after["rows"][16:]} == {5}
    assert after["mixing"] == before["mixing"] and snapshot(run_copy / "model") == model
    assert "Training" not in capsys.readouterr().err


def test_a_finished_run_is_never_overwritten(run_copy, capsys):
    before = snapshot(run_copy)
    rfdistill("run", *SMALL, f"out={run_copy}")
    assert "finished" in capsys.readouterr().err
    line = refusal(capsys, "run", *SMALL, "scale=0.5", "student.lr=0.5", f"out={run_copy}")
    assert "scale (0.35 → 0.5)" in line and "student.lr" in line
    assert "command (run → train)" in refusal(capsys, "train", *SHARED, f"out={run_copy}")
    assert snapshot(run_copy) == before


def test_a_folder_of_the_users_is_not_taken_over(tmp_path, capsys):
    (tmp_path / "model").mkdir()
    assert "is no run directory but holds model" in refusal(capsys, "run", f"out={tmp_path}")


def test_a_second_writer_is_refused(tmp_path, capsys):
    with lock_for_writing(tmp_path):
        assert "Another process is writing" in refusal(capsys, "run", f"out={tmp_path}")


def test_a_student_that_cannot_move_returns_the_teacher(finished, tmp_path, capsys):
    rfdistill("run", *loaded(finished, *BRIEF), "scale=1", "student.lr=1e-12", f"out={tmp_path}")
    assert "no direction to move in" in capsys.readouterr().out
    assert by_method(tmp_path)["sd"] == by_method(tmp_path)["teacher"] | {"method": "sd"}
    assert folders.load_network(tmp_path / "model").digest == folders.load_network(finished / "teacher").digest


@pytest.mark.slow
def test_student_settings_change_the_student_and_not_the_teacher(finished, tmp_path):
    found = []
    for index, setting in enumerate(["seed=0", "student.interpolants=fresh", "student.init=scratch", "mixing.grid=2"]):
        rfdistill("run", *BRIEF, setting, f"out={tmp_path}/{index}")
        found.append(results(tmp_path / str(index))["mixing"]["xi"])
        assert (
            folders.load_network(tmp_path / f"{index}/teacher").digest
            == folders.load_network(finished / "teacher").digest
        )
    assert len(set(found)) == 4


def test_an_unconditional_teacher_works_on_a_labelled_folder_whose_changes_are_noticed(tmp_path, capsys):
    root = digit_folder(tmp_path / "images")
    network(classes=None).module.save_pretrained(tmp_path / "unet")
    arguments = ["data=folder", f"data.root={root}", f"teacher.path={tmp_path}/unet", "teacher.check=false"]
    rfdistill("run", *untrained(*BRIEF), *arguments, f"out={tmp_path}/run")
    assert by_method(tmp_path / "run")["sd"]["accuracy"] is None
    next(root.rglob("*.png")).unlink()
    assert "data (content)" in refusal(capsys, "run", *untrained(*BRIEF), *arguments, f"out={tmp_path}/run")
    assert "no longer" in refusal(capsys, "evaluate", f"run={tmp_path}/run")


@pytest.mark.slow
def test_without_labels_the_features_are_pretrained(tmp_path):
    root = digit_folder(tmp_path / "images", count=40, labelled=False)
    rfdistill(
        "run", *BRIEF, "teacher.steps=4", "eval.samples=8", "data=folder", f"data.root={root}", f"out={tmp_path}/run"
    )
    row = by_method(tmp_path / "run")["sd"]
    assert (row["features"], row["accuracy"]) == ("timm/resnet18.a1_in1k", None)


def test_a_size_that_the_network_cannot_divide_is_refused(tmp_path, capsys):
    root = digit_folder(tmp_path / "images")
    assert "divide by 2" in refusal(capsys, "run", "data=folder", f"data.root={root}", "data.image_size=7")


def test_a_diverging_run_says_so(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        rfdistill("train", *SHARED, "teacher.lr=1e30", f"out={tmp_path}")
    assert stop.value.code and "loss turned NaN" in capsys.readouterr().err


def test_probe_changes_the_last_layer_only_and_reports_its_real_risk(finished, tmp_path, capsys):
    rfdistill("probe", *loaded(finished, *SHARED), "probe.images=300", "probe.lam=1", f"out={tmp_path}")
    old, new = (load_file(tmp_path / name / "diffusion_pytorch_model.safetensors") for name in ("teacher", "model"))
    assert {name for name in old if not old[name].equal(new[name])} == {"conv_out.weight", "conv_out.bias"}
    path = {row["method"]: row["risk"] for row in results(tmp_path)["probe"]["path"] if row["lam"] == 1}
    assert path["pd"] > path["ridge"] > path["sd"] == pytest.approx(by_method(tmp_path)["probe"]["risk"], rel=1e-5)
    assert "does not beat the original" in capsys.readouterr().out


@pytest.mark.slow
def test_the_demo_meets_its_targets(tmp_path, finished):
    rfdistill("run", f"out={tmp_path}")
    # Its few reference images are a fact of its protocol, and a warning only for those who chose the size.
    assert "are few" in results(tmp_path)["protocol"]["cautions"][0] and not results(tmp_path)["warnings"]
    assert "are few" in results(finished)["warnings"][0]
    rows = by_method(tmp_path)
    assert results(tmp_path)["mixing"]["xi"] == pytest.approx(-1 / 0.35, rel=0.1)
    assert rows["pd"]["risk"] > rows["teacher"]["risk"] > rows["sd"]["risk"]
    assert min(rows["sd"]["accuracy"], rows["sd_student"]["accuracy"]) >= 0.9
