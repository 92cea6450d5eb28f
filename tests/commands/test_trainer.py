"""Reaching Lightning's trainer from the command line."""

import pytest
from safetensors.torch import load_file
from support.commands import BRIEF, SHARED, loaded, refusal, results, rfdistill


def test_accumulating_gives_the_same_run(finished, tmp_path):
    for parts in (1, 4):
        rfdistill("run", *loaded(finished, *BRIEF), f"trainer.accumulate={parts}", f"out={tmp_path}/{parts}")
    whole, split = (results(tmp_path / name)["mixing"] for name in "14")
    assert split["xi"] == pytest.approx(whole["xi"], rel=1e-3) and split["D"] != whole["D"]
    assert (tmp_path / "4/metrics.csv").read_text().count(",xi_stderr,") == 2


def test_callbacks_and_a_profiler_reach_the_stages_that_they_fit(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import lightning\n"
        "class Greeter(lightning.Callback):\n"
        "    def __init__(self, word): self.word = word\n"
        "    def on_train_end(self, trainer, module): print(self.word, module.step)\n"
    )
    stop = (
        "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/xi,min_delta:1e9,patience:1}"
    )
    mine = [f"+callbacks.mine._target_={tmp_path}/mine.py:Greeter", "+callbacks.mine.word=done"]
    sizes = ["teacher.steps=6", "student.steps=8", "mixing.checks=4"]
    rfdistill("run", *BRIEF, *sizes, stop, *mine, "trainer.profiler=simple", f"out={tmp_path}/run")
    assert "done 6\ndone 4\n" in capsys.readouterr().out
    assert "training_step" in (tmp_path / "run/profiles/fit-student.txt").read_text()
    assert "never logs" in refusal(capsys, "train", stop)
    assert "has no Nothing" in refusal(capsys, "run", "+callbacks.a._target_=lightning.Nothing")
    assert "multiple of 3" in refusal(capsys, "run", "trainer.accumulate=3")


def test_zero_init_starts_with_no_velocity_and_has_a_teacher_of_its_own(tmp_path):
    # The rate is too small to move anything, so what is exported is what training started from.
    command = ["train", *SHARED, "teacher.steps=2", "teacher.lr=1e-12", "eval.nfe=1"]
    for zero in (False, True):
        rfdistill(*command, f"teacher.zero_init={zero}", f"out={tmp_path}/{zero}")
        weights = load_file(tmp_path / f"{zero}/teacher/diffusion_pytorch_model.safetensors")
        empty = {name for name, weight in weights.items() if weight.ndim == 4 and weight.abs().max() < 1e-9}
        last = {name for name in weights if name.endswith(("conv2.weight", "conv_out.weight"))}
        assert len(last) == 7 and empty == (last if zero else set())
