"""Matching's hidden weights learn at a rate of their own where other weights move the output much further."""

from types import SimpleNamespace

import pytest
import torch
from lightning import Trainer
from support import user_networks
from support.builders import DIGIT_POINTS, build_seeded

from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.models.formats.in_memory import as_network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule
from rfdistill.training.sensitivity import measure_rates, measure_sensitivity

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
    hidden = [measure_sensitivity(network, BATCH, "muon", only_hidden=True) for network in (quiet, loud)]
    assert hidden[0] == pytest.approx(hidden[1]) and hidden[0] > 1
    # Adam's first step moves each element by its rate, and timm's Nesterov momentum by 1 to 2 times that.
    by_bias = 1000 / BATCH.u.square().mean().sqrt()
    assert 0.9 * by_bias < measure_sensitivity(loud, BATCH, "muon") < 2.1 * by_bias


@pytest.mark.parametrize(("volume", "is_raised"), [(0.0, False), (1000.0, True)])
def test_hidden_weights_that_make_under_a_third_of_a_step_get_the_rate_at_which_they_make_that(volume, is_raised):
    network = as_network(build_seeded(LoudBiasMlp, volume))
    lr, factor = measure_rates(network, SimpleNamespace(batch=lambda _: BATCH), "muon", step_size=0.06)
    whole, hidden = (measure_sensitivity(network, BATCH, "muon", only_hidden=only) for only in (False, True))
    assert lr * whole == pytest.approx(0.06) and (factor > 1) == is_raised
    assert lr * factor * hidden == pytest.approx(0.02) if is_raised else lr * hidden > 0.02


def test_a_wider_network_is_more_sensitive_to_the_learning_rate():
    narrow, wide = (
        measure_sensitivity(as_network(build_seeded(user_networks.Mlp, width)), BATCH, "adam") for width in (16, 1024)
    )
    assert wide > 5 * narrow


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
