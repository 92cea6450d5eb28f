"""Lightning's trainer options, callbacks and profilers can be set from the command line."""

import pytest
from safetensors.torch import load_file
from support.commands import SMALL_TRAIN, TINY_RUN, capture_error, read_results_json, run_cli, with_teacher_from


@pytest.mark.slow
def test_gradient_accumulation_gives_the_same_xi(finished_run, tmp_path):
    for accumulate in (1, 4):
        run_cli(
            "run",
            *with_teacher_from(finished_run, *TINY_RUN),
            f"trainer.accumulate={accumulate}",
            f"out={tmp_path}/{accumulate}",
        )
    whole, split = (read_results_json(tmp_path / name)["mixing"] for name in "14")
    assert split["xi"] == pytest.approx(whole["xi"], rel=1e-3) and split["D"] != whole["D"]
    assert (tmp_path / "4/metrics.csv").read_text().count(",xi_stderr,") == 2


@pytest.mark.slow
def test_callbacks_and_a_profiler_reach_the_stages_that_they_apply_to(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import lightning\n"
        "class Greeter(lightning.Callback):\n"
        "    def __init__(self, word): self.word = word\n"
        "    def on_train_end(self, trainer, module): print(self.word, module.step)\n"
    )
    early_stopping = (
        "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/xi,min_delta:1e9,patience:1}"
    )
    greeter = [f"+callbacks.mine._target_={tmp_path}/mine.py:Greeter", "+callbacks.mine.word=done"]
    sizes = ["teacher.steps=6", "student.steps=8", "mixing.checks=4"]
    run_cli("run", *TINY_RUN, *sizes, early_stopping, *greeter, "trainer.profiler=simple", f"out={tmp_path}/run")
    assert "done 6\ndone 4\n" in capsys.readouterr().out
    assert "training_step" in (tmp_path / "run/profiles/fit-student.txt").read_text()
    assert "never logs" in capture_error(capsys, "train", early_stopping)
    assert "has no Nothing" in capture_error(capsys, "run", "+callbacks.a._target_=lightning.Nothing")
    assert "multiple of 3" in capture_error(capsys, "run", "trainer.accumulate=3")


def test_zero_init_zeroes_the_last_layers_and_is_cached_separately(tmp_path):
    # The learning rate is too small to move anything, so what is exported is what training started from.
    command = ["train", *SMALL_TRAIN, "teacher.steps=2", "teacher.lr=1e-12", "eval.nfe=1"]
    for zero_init in (False, True):
        run_cli(*command, f"teacher.zero_init={zero_init}", f"out={tmp_path}/{zero_init}")
        weights = load_file(tmp_path / f"{zero_init}/teacher/diffusion_pytorch_model.safetensors")
        zeroed = {name for name, weight in weights.items() if weight.ndim == 4 and weight.abs().max() < 1e-9}
        last_layers = {name for name in weights if name.endswith(("conv2.weight", "conv_out.weight"))}
        assert len(last_layers) == 7 and zeroed == (last_layers if zero_init else set())
