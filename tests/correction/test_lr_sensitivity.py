"""Matching's hidden weights learn at a rate of their own where other weights move the output much further."""

import pytest
import torch
from lightning import Trainer
from support import user_networks
from support.builders import DIGIT_POINTS, build_seeded

from rfdistill.correction.lr_sensitivity import SensitivityMeter, measure_lr_sensitivity
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.models.formats.in_memory import as_network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

BATCH = Interpolant.from_endpoints(
    keys.draw_noise((0,), range(6), (1, 8, 8)), DIGIT_POINTS[:6], torch.linspace(0.1, 0.9, 6), torch.arange(6)
)


class LoudBiasMlp(user_networks.Mlp):
    """Adds a bias that is zero, so that `volume` changes only how far a step of it moves the output."""

    def __init__(self, volume):
        super().__init__()
        self.volume, self.offset = volume, torch.nn.Parameter(torch.zeros(8))

    def forward(self, x, t, y):
        return super().forward(x, t, y) + self.volume * self.offset


class PlainModule(TrainingModule):
    def loss(self, batch):
        return (self.network(BATCH.x, BATCH.t, BATCH.labels) - BATCH.u).square().mean()


def test_the_hidden_weights_sensitivity_leaves_the_biases_out():
    quiet, loud = (as_network(build_seeded(LoudBiasMlp, volume)) for volume in (0.0, 1000.0))
    hidden = [measure_lr_sensitivity(network, "muon", BATCH, only_hidden=True) for network in (quiet, loud)]
    assert hidden[0] == pytest.approx(hidden[1]) and hidden[0] > 1
    # Adam's first step moves each element by its rate, and timm's Nesterov momentum by 1 to 2 times that.
    by_bias = 1000 / BATCH.u.square().mean().sqrt()
    assert 0.9 * by_bias < measure_lr_sensitivity(loud, "muon", BATCH) < 2.1 * by_bias


@pytest.mark.parametrize(
    ("whole", "hidden", "factor"), [(65, 21, 1.0), (117, 16, 1.0), (282, 25, 8.28)], ids=["unet", "captions", "dit"]
)
def test_only_hidden_weights_that_make_little_of_a_step_get_a_higher_rate(whole, hidden, factor):
    class MeasuredMeter(SensitivityMeter):
        def measure(self, optimizer, first_time=0.0, only_hidden=False):
            return hidden if only_hidden else whole

    assert MeasuredMeter(None, None, 1, None).measure_hidden_lr_factor() == pytest.approx(factor)


def test_the_factor_lengthens_the_steps_of_the_hidden_weights_alone():
    start, steps = as_network(build_seeded(user_networks.Mlp)), []
    for factor in (1.0, 3.0):
        module = PlainModule(start.clone(), TrainingRecipe(1, 0.01, warmup=0, decay=0.0, ema=0.0, optimizer="muon"), ())
        module.hidden_lr_factor = factor
        Trainer(accelerator="cpu", max_steps=1, barebones=True).fit(module, [torch.zeros(1)])
        before, after = start.module.second, module.network.module.second
        steps.append((after.weight - before.weight, after.bias - before.bias))
    torch.testing.assert_close(steps[1][0], 3 * steps[0][0])
    assert steps[1][1].equal(steps[0][1]) and steps[0][1].any() and steps[0][0].any()
