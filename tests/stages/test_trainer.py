"""The trainer spends its allowance in rounds, finds a learning rate, and undoes a round that did harm."""

import runpy
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import pytest
import torch
from support.commands import ROOT
from support.conditional import draw_points, train_point_flow

from rfdistill.evaluation.energy import compute_energy_scores
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.network import count_passes
from rfdistill.results.details import StageCost
from rfdistill.stages import Model, Paths, Stage, StageData, train_stage, trainer

DATA = StageData(None, None, None, None, None)
PACE = trainer.Pace(32, StageCost(stage="", passes=1, seconds=1), StageCost(stage="", passes=0, seconds=0))


@dataclass
class Rehearsal:
    """Plays the rounds, the ledger and the validator, for models that are just their score. `learn` makes the next."""

    learn: object
    rounds: list = field(default_factory=list)

    def train(self, score, steps, rate):
        self.rounds.append((steps, round(rate, 2)))
        return self.learn(score, steps, rate)

    def sum_spent(self, unit):
        return sum(steps for steps, _ in self.rounds)

    def is_step_back(self, later, earlier, is_race=False):
        return later > earlier

    def is_progress(self, later, earlier, gain=0.04):
        return later < (1 - gain) * earlier


@pytest.fixture
def rehearse(monkeypatch):
    def fit(learn, limit, **options):
        rehearsal = Rehearsal(learn)
        monkeypatch.setattr(trainer, "_Rounds", lambda *_: rehearsal)
        monkeypatch.setattr(trainer.Trainer, "measure_pace", lambda *_: PACE)
        score = trainer.Trainer(None, rehearsal, "", limit, validator=rehearsal, **options).fit(Stage(), 1.0, DATA)
        return score, rehearsal.rounds

    return fit


def test_a_set_budget_is_spent_at_the_highest_rate_that_does_better(rehearse):
    score, rounds = rehearse(lambda score, steps, rate: score * {1: 0.9, 3: 0.5, 9: 0.7}[rate], 1000)
    assert rounds == [(100, 1), (100, 3), (100, 9), (200, 3), (500, 3)] and score == 0.125


def test_a_round_that_does_harm_is_undone_and_the_rate_is_lowered(rehearse):
    score, rounds = rehearse(lambda score, steps, rate: score * (2 if rate * steps > 150 else 0.5), 1000)
    assert rounds == [(100, 1), (100, 3), (200, 1), (200, 0.33), (400, 0.33)] and score == 0.125


def test_a_stage_borrows_from_the_later_ones_for_as_long_as_it_gains_steeply(rehearse):
    score, rounds = rehearse(lambda score, *_: max(score / 2, 0.06), 1000, reserve=2000, spends_all=False)
    assert [steps for steps, _ in rounds] == [100, 100, 200, 600, 1000, 500] and score == 0.06


def test_a_stage_that_only_does_harm_returns_the_model_that_came_in(rehearse):
    assert rehearse(lambda score, *_: 2 * score, 1000, spends_all=False) == (1.0, [(100, 1), (100, 0.33)])


def test_without_a_budget_training_stops_when_validation_does(rehearse):
    score, rounds = rehearse(lambda score, *_: max(score / 2, 0.25), 10**6, is_set=False, spends_all=False)
    assert [steps for steps, _ in rounds] == [100, 100, 200, 400, 400] and score == 0.25


@pytest.mark.parametrize(("limit", "steps"), [(150, 150), (0, trainer.MIN_STEPS)])
def test_a_small_budget_gives_one_round_and_never_none(rehearse, limit, steps):
    assert rehearse(lambda score, *_: score, limit)[1] == [(steps, 1)]


def test_passes_are_counted_as_one_forward_and_three_with_a_backward():
    network, (x, conditions) = as_network(train_point_flow()).clone(), draw_points(5)
    with count_passes() as counter:
        Model(network, Sampling(6)).sample(x, conditions)
        assert counter.passes == 5 * (2 + 4 * 3)
        Sampling(6).run(network, x, conditions)
    assert counter.passes == 5 * (2 + 4 * 3 + 6)


def measure_energy(model):
    real, conditions = draw_points(2000, seed=1)
    noises = torch.randn(4, 2000, 4, generator=torch.Generator().manual_seed(0))
    samples = torch.stack([model.sampling.run(model.network, noise, Conditions(conditions)) for noise in noises], 1)
    return compute_energy_scores(samples, real).mean()


@pytest.mark.parametrize("name", ["ours", "the example"])
def test_a_stage_trains_without_a_run_and_leaves_the_network_as_it_was(name):
    stage = Paths() if name == "ours" else runpy.run_path(ROOT / "examples/own_stage.py")["Energy"]()
    network, stage.step_size = train_point_flow(), 0.2
    before = measure_energy(teacher := Model(as_network(network), Sampling(1)))
    model = train_stage(stage, network, *draw_points(2000), nfe=1, budget=40_000)
    assert measure_energy(model) < 0.85 * before and measure_energy(teacher) == before


def test_a_stages_own_parameters_are_trained_with_the_network():
    seen = SimpleNamespace()

    class WithCritic(Stage):
        def prepare(self, model, data):
            self.level = seen.level = torch.nn.Parameter(torch.zeros(()))

        def loss(self, model, batch):
            return (self.level - 1).square() + model.sample(batch.noise, batch.labels).square().mean()

    train_stage(WithCritic(), train_point_flow(), *draw_points(100), nfe=1, budget=500)
    assert seen.level > 0


@pytest.mark.parametrize(
    ("limit", "reserve", "guidance", "is_trained"),
    [(19, 50, 1, False), (20, 50, 1, True), (19, 0, 1, True), (19, 50, 2, True)],
)
def test_paths_leaves_a_share_that_buys_no_round_to_a_later_stage(limit, reserve, guidance, is_trained, monkeypatch):
    monkeypatch.setattr(trainer.Trainer, "measure_pace", lambda *_: PACE)
    monkeypatch.setattr(trainer.Trainer, "fit", lambda *_: "trained")
    model, data = Model(None, Sampling(2, guidance=guidance)), replace(DATA, is_sampler_free=False)
    result = Paths().fit(model, data, trainer.Trainer(None, Rehearsal(None), "", limit, reserve))
    assert result == ("trained" if is_trained else model)
