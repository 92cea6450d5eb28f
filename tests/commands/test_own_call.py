"""A user's class goes through the commands with a constant or a function in `teacher.call`."""

import shlex

import pytest
import torch
from support import user_networks
from support.builders import DIGIT_LABELS, DIGIT_POINTS, NETWORKS_FILE, build_seeded, call_xty
from support.commands import (
    SMALL_IMPROVE,
    SMALL_TRAIN,
    TINY_RUN,
    capture_error,
    read_results_json,
    rows_by_method,
    run_cli,
    without_teacher_training,
)
from support.habits import Habits

import rfdistill

SCORING = [*without_teacher_training(*SMALL_TRAIN), "eval.nfe=4"]


@pytest.fixture
def write(tmp_path, trunks, monkeypatch):
    """Return a function that writes a network with some habits, and returns the overrides that name it."""
    monkeypatch.chdir(tmp_path)

    def run(habits):
        habits.write(tmp_path, trunks[habits.has_labels])
        return ["teacher.network=net.py:Net", "teacher.path=net.pt"]

    return run


def test_a_pasted_constant_runs_and_a_restart_measures_nothing(write, capsys, tmp_path):
    command = ["train", *SCORING, *write(Habits(knob="guidance off")), "out=run"]
    advice = shlex.split(capture_error(capsys, *command).partition("Set ")[2])
    run_cli(*command, *advice)
    assert "Measuring" in capsys.readouterr().err
    rows = read_results_json(tmp_path / "run")["rows"]
    assert rows[0]["accuracy"] > 0.8

    (tmp_path / "run/results.json").unlink()
    run_cli(*command, *advice)
    assert "Measur" not in capsys.readouterr().err and read_results_json(tmp_path / "run")["rows"] == rows
    assert "other settings" in capture_error(capsys, *command, "teacher.call=[x,t,null]")


def test_a_function_is_named_again_wherever_the_model_is_loaded(write, trunks, capsys, tmp_path, monkeypatch):
    teacher = write(Habits(knob="adds noise", labels="dictionary", second_time=True))
    run_cli("train", *SCORING, *teacher, "teacher.call=net.py:call", "out=run")
    run_cli("evaluate", "run=run", "eval.nfe=2", "logger=csv")
    assert rows_by_method(tmp_path / "run", nfe=2)["teacher"]["accuracy"] > 0.8

    sample = ["sample", "model=run", "network=net.py:Net", "n=2"]
    assert "call=path/to/file.py:call" in capture_error(capsys, *sample)
    run_cli(*sample, "call=net.py:call")
    field = rfdistill.load_model("run", network="net.py:Net", call="net.py:call").field
    x, t, y = DIGIT_POINTS[:3], torch.tensor([0.1, 0.5, 0.9]), DIGIT_LABELS[:3]
    torch.testing.assert_close(field(x, t, y), trunks[True].velocity(x, t, y).detach())

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "somebody else"))
    trusting_the_class = ["evaluate", "run=run", "teacher.network=net.py:Net"]
    assert "add teacher.call=" in capture_error(capsys, *trusting_the_class)


def test_an_error_in_the_users_class_shows_its_line_and_a_function_to_edit(write, capsys, tmp_path):
    teacher = write(Habits())
    source = (tmp_path / "net.py").read_text().replace("return v", "return v.no_such_method()")
    (tmp_path / "net.py").write_text(source)
    with pytest.raises(SystemExit):
        run_cli("train", *SCORING, *teacher)
    error, *listing = capsys.readouterr().err.splitlines()[-4:]
    assert f"net.py:{source[: source.index('no_such')].count(chr(10)) + 1}" in error and "no_such_method" in error
    assert listing[:2] == ["def call(module, x, t, condition):", "    output = module(x, t, condition)"]


def test_a_wrong_size_names_the_one_that_runs(write, capsys):
    assert "set data.image_size=8" in capture_error(capsys, "train", *SCORING, *write(Habits()), "data.image_size=12")


def test_the_users_null_wins_over_a_familys_autoencoder(write, capsys):
    teacher = write(Habits(labels="absent"))
    run_cli("train", *SCORING, *teacher, "family=sit", "teacher.vae=null", "teacher.guidance_channels=null", "out=run")
    assert "teacher.pixels=[-1,1]" in capsys.readouterr().err


@pytest.mark.slow
def test_guidance_works_where_no_class_is_no_labels(write, trunks, tmp_path, capsys):
    teacher = write(Habits(labels="optional"))
    source = (tmp_path / "net.py").read_text()
    # A table of the ten classes alone, so that only None reaches the null class.
    lookup = "nn.functional.embedding(y, self.label.weight[:10])"
    source = source.replace(
        "    def recompute", f"    def embed(self, y):\n        return {lookup}\n\n    def recompute"
    )
    (tmp_path / "net.py").write_text(source)
    run_cli(
        "run",
        *without_teacher_training(*TINY_RUN),
        *teacher,
        "student.steps=30",
        "scale=1",
        "eval.guidance=2",
        "out=run",
    )
    assert "teacher.null_class=none" in capsys.readouterr().err
    assert rows_by_method(tmp_path / "run")["teacher"]["network_calls"] == 4
    run_cli("evaluate", "run=run", "eval.guidance=0", "logger=csv")
    accuracy = {
        guidance: rows_by_method(tmp_path / "run", guidance=guidance)["teacher"]["accuracy"] for guidance in (0, 2)
    }
    assert accuracy[0] < 0.3 and accuracy[2] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")
@pytest.mark.parametrize("layers", ["recomputes", "weight norm"])
def test_improve_trains_through_unusual_layers(write, tmp_path, layers):
    sizes = [*without_teacher_training(*SMALL_IMPROVE), "improve.control=false", "improve.curve=[]", "eval.nfe=1"]
    run_cli("improve", *sizes, *write(Habits(layers=layers, output="variance after")), "out=run")
    rows = rows_by_method(tmp_path / "run")
    assert rows["improved"]["fd"] < 0.7 * rows["best_sampler"]["fd"]


@pytest.mark.slow
def test_a_network_trained_at_another_size_is_refused_with_the_size_to_set(tmp_path, capsys):
    enlarged = torch.nn.functional.interpolate(DIGIT_POINTS, size=16, mode="bilinear")
    net = user_networks.train_flow(
        build_seeded(user_networks.BatchNormUNet), call_xty, enlarged, DIGIT_LABELS, steps=150, batch_size=16
    )
    torch.save(net.state_dict(), tmp_path / "net.pt")
    command = ["train", *SCORING, f"teacher.network={NETWORKS_FILE}:BatchNormUNet", f"teacher.path={tmp_path}/net.pt"]
    assert "set data.image_size=16" in capture_error(capsys, *command, "data.image_size=12", f"out={tmp_path}/wrong")
    run_cli(*command, "data.image_size=16", f"out={tmp_path}/right")
    assert "data.image_size" not in capsys.readouterr().err
