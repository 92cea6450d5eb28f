"""Training a stage within an allowance: in rounds, each of which is validated, and undone if it did harm."""

import copy
import logging
import math
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean
from typing import Protocol

import torch

from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.lora import add_adapter
from rfdistill.results.details import StageCost
from rfdistill.results.rows import SIGNIFICANT_STDERRS
from rfdistill.runs.network_store import NetworkStore, StoredNetwork, free_finished_stages
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.stages.ledger import Ledger, measure_cost
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage, StageData, StageModule
from rfdistill.training.sensitivity import measure_rates
from rfdistill.training.stopwatch import time_steps

log = logging.getLogger(__name__)

MIN_STEPS = 8
_MIN_ROUND = 20  # steps: a shorter round says nothing of its learning rate
_FIRST_ROUND_SHARE, _MAX_FIRST_ROUND = 0.1, 100  # of the allowance, and in steps
_WANTED_STEPS = 220  # a small budget shrinks the batch before it cuts into these, which are enough for rounds
# Beyond the usual batch, one grows with the root of the examples that the budget buys. Time pays for each step too.
_USUAL_BATCH, _BATCH_PER_ROOT = 32, {"passes": 0.25, "seconds": 0.5}
_RATE_STEP = 3  # between neighbouring learning rates
_WORTHWHILE_GAIN, _STEEP_GAIN = 0.04, 0.25  # of a round: enough for another, and enough to borrow for it
_PATIENCE = 2  # rounds in a row without progress


class Validator(Protocol):
    """Compares models on validation data."""

    def is_step_back(self, later: Model, earlier: Model, stderrs: float = 1.0) -> bool:
        """Return whether `later` is worse than `earlier`, by more than this many standard errors."""

    def is_progress(self, later: Model, earlier: Model, gain: float) -> bool:
        """Return whether `later` is better than `earlier`, beyond noise and by this relative `gain`."""

    def score_field(self, name: str, field: VelocityField, sampling: Sampling) -> float:
        """Return the score of `field`, which `name` identifies. Lower is better."""


@dataclass(frozen=True)
class Pace:
    """What a stage costs here: a `step` of `batch_size` examples, and the `setup` of each round."""

    batch_size: int
    step: StageCost
    setup: StageCost


@dataclass(frozen=True)
class Trainer:
    """Trains one stage, until the `ledger` has reached `limit` in the `unit` "passes" or "seconds".

    `reserve` is what the later stages have. What it stores begins with `name`. It stops sooner for want of progress,
    unless it `spends_all`. If the budget `is_set`, the rounds are sized to fill it. Without a `validator` there is one
    round. `trial_cost` and `pass_cost` are what one validation and one forward pass take, in that unit. A stage puts
    any steps that it has chosen into `xi`, for the report. `batch_size` is the largest batch, which a stage takes as
    soon as it can afford to if it `is_batch_set`.
    """

    networks: NetworkStore
    ledger: Ledger
    name: str
    limit: float
    reserve: float = 0.0
    unit: str = "passes"
    batch_size: int = 32
    is_batch_set: bool = True
    lora: int | None = None
    precision: PrecisionConfig = FLOAT32
    validator: Validator | None = None
    trial_cost: float = 0.0
    pass_cost: float = 1.0
    is_set: bool = True
    spends_all: bool = True
    xi: dict[str, float] = field(default_factory=dict)

    @property
    def allowance(self) -> float:
        """What is left to spend."""
        return max(0.0, self.limit - self.ledger.sum_spent(self.unit))

    @property
    def micro_batches(self) -> int:
        """The parts in which a batch runs, on all ranks together."""
        return ranks.get_world_size() * self.networks.trainer.settings.accumulate

    def take_share(self, share: float) -> "Trainer":
        """Return a trainer that may spend a `share` of what is left."""
        rest = (1 - share) * self.allowance
        return replace(self, limit=self.limit - rest, reserve=rest)

    def refer_to(self, name: str, sampling: Sampling) -> Model:
        """Return the model that the stored network `name` makes with `sampling`."""
        return Model(StoredNetwork(self.networks, name, self.precision), sampling)

    def fit(self, stage: Stage, model: Model, data: StageData) -> Model:
        """Train `model` on the loss of `stage`, and return the last round's result that was no step back.

        The first round is repeated at higher learning rates for as long as that does better. After a round that did
        harm, training goes back to the model before it, at a lower rate. While the last round still gains steeply, the
        stage borrows half of the `reserve`.
        """
        pace = self.measure_pace(stage, model, data)
        rounds = _Rounds(self, stage, replace(data, start=model, batch_size=pace.batch_size), pace)
        total = self.count_steps_left(pace)
        steps = min(tenth := math.floor(_FIRST_ROUND_SHARE * total), _MAX_FIRST_ROUND)
        if self.validator is None or steps < _MIN_ROUND:
            return rounds.train(model, max(total, MIN_STEPS), 1.0)

        trainer, kept, rate, stalls = self, [model], 1.0, 0
        result = rounds.train(model, steps, rate)
        while not rounds.is_step_back(result, model, is_race=True) and self.count_steps_left(pace) >= 5 * steps:
            rival = rounds.train(model, steps, _RATE_STEP * rate)
            if rounds.is_step_back(rival, result, is_race=True) or not rounds.is_progress(rival, result):
                break
            result, rate = rival, _RATE_STEP * rate
        while True:
            if any(rounds.is_step_back(result, earlier) for earlier in kept):
                log.info("  That made the samples worse, so it is undone, and the learning rate is lowered.")
                rate, stalls = rate / _RATE_STEP, stalls + 1
            else:
                stalls = 0 if rounds.is_progress(result, kept[-1]) else stalls + 1
                steps = max(2 * steps, tenth) if self.is_set else steps if stalls else 2 * steps
                kept.append(result)
            is_spent = trainer.count_steps_left(pace) < _MIN_ROUND
            if is_spent and not stalls and self.validator.is_progress(kept[-1], kept[-2], _STEEP_GAIN):
                trainer = replace(trainer, limit=trainer.limit + trainer.reserve / 2, reserve=trainer.reserve / 2)
            left = trainer.count_steps_left(pace)
            if left < _MIN_ROUND or (stalls >= _PATIENCE and not self.spends_all):
                return kept[-1]
            result = rounds.train(kept[-1], steps if left >= 2 * steps else left, rate)

    def expect_seconds(self, stage: Stage, model: Model, data: StageData, trial_seconds: float) -> float:
        """Return how long `fit` should take for an allowance in passes, if a validation takes `trial_seconds`."""
        pace = self.measure_pace(stage, model, data)
        steps = max(self.count_steps_left(pace), MIN_STEPS)
        rounds = 4 if _FIRST_ROUND_SHARE * steps >= _MIN_ROUND else 1
        return steps * pace.step.seconds + rounds * (pace.setup.seconds + trial_seconds)

    def can_afford_round(self, stage: Stage, model: Model, data: StageData) -> bool:
        """Say whether the allowance buys enough steps of `stage` to tell whether they help."""
        return self.count_steps_left(self.measure_pace(stage, model, data)) >= _MIN_ROUND

    def count_steps_left(self, pace: Pace) -> int:
        """Return the steps of a round that takes all that is left."""
        available = self.allowance - self.trial_cost - getattr(pace.setup, self.unit)
        return max(0, math.floor(available / getattr(pace.step, self.unit)))

    def measure_pace(self, stage: Stage, model: Model, data: StageData) -> Pace:
        """Choose the batch size of `stage`, and time a few steps of it. A run does so once."""
        data, parts = replace(data, start=model), self.micro_batches
        largest = stage.limit_batch_size(self.batch_size, model.sampling)

        def measure(batch_size: int) -> Pace:
            batch_size = parts * math.ceil(batch_size / parts)
            sized = replace(data, batch_size=batch_size)
            prepared, setup = measure_cost(stage.name, lambda: prepare_copy(stage, model, sized, (self.name,)))
            recipe = TrainingRecipe(0, 0.0, warmup=0, decay=0.0, ema=0.0, optimizer=stage.optimizer)
            module = StageModule(prepared, self.make_trainable(model, data), recipe, (self.name,))
            stream = stage.open_stream(sized, "pace", batch_size)
            batch, drawing = measure_cost(stage.name, lambda: stream.batch(0))
            passes, seconds = time_steps(self.networks.trainer, module, batch)
            passes, seconds = passes + drawing.passes // stream.uses, seconds + drawing.seconds / stream.uses
            del module
            free_finished_stages()
            return Pace(batch_size, StageCost(stage=stage.name, passes=max(1, passes), seconds=seconds), setup)

        def choose() -> Pace:
            pace = measure(min(stage.min_batch_size, largest))
            while True:  # a larger batch may be faster, and so buy a larger one again
                examples = pace.batch_size * self.count_steps_left(pace)
                grown = max(_USUAL_BATCH, int(_BATCH_PER_ROOT[self.unit] * examples**0.5))
                useful = largest if self.is_batch_set else grown
                batch_size = ranks.run_on_rank_zero(partial(min, examples // _WANTED_STEPS, useful, largest))
                if not batch_size >= min(2 * pace.batch_size, largest) > pace.batch_size:
                    return pace
                pace = measure(batch_size)

        def prepare() -> None:
            prepare_copy(stage, model, data, (self.name,))

        # The first `prepare` may fit and store what later ones only load.
        self.ledger.track(f"prepare {stage.name}", f"{self.name}/prepare", None, prepare)
        return self.ledger.track(f"prepare {stage.name}", f"{self.name}/pace", Pace, choose, passes=0)

    def make_trainable(self, model: Model, data: StageData) -> Model:
        """Return what a round copies and trains for `model`: that itself, or with `improve.lora` an adapter on it."""
        return replace(model, source=add_adapter(model.network, self.lora, (data.streams.seed,)))


def prepare_copy(stage: Stage, model: Model, data: StageData, key: keys.Key) -> Stage:
    """Return a prepared copy of `stage` on the run's device. Whatever it draws at random depends on `key` alone."""
    prepared = copy.deepcopy(stage)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key((data.streams.seed, *key)))
        prepared.prepare(model, data)
    return prepared.to(data.streams.device)


@dataclass
class _Rounds:
    """The rounds of one stage, each of which is stored under its number, and resumes from its checkpoint."""

    trainer: Trainer
    stage: Stage
    data: StageData
    pace: Pace
    count: int = 0
    validation_steps: int = 0

    def __post_init__(self) -> None:
        self.rates = self._measure_rates()  # now, so that the rounds are sized from what that leaves
        self._held_out = self.stage.open_stream(self.data, "loss", self.pace.batch_size)

    def train(self, model: Model, steps: int, rate: float) -> Model:
        """Train a copy of `model` for `steps`, at `rate` times the stage's learning rate, which falls to 0."""
        trainer, stage, data, pace = self.trainer, self.stage, self.data, self.pace
        self.count, self.validation_steps = self.count + 1, self.validation_steps or min(max(2, steps // 20), 8)
        name, (lr, hidden_lr_factor) = f"{trainer.name}_round_{self.count}", self.rates
        recipe = TrainingRecipe(steps, rate * lr, warmup=5, decay=1.0, ema=0.9, optimizer=stage.optimizer)
        key = data.streams.seed, name

        def build_module() -> StageModule:
            prepared = prepare_copy(stage, model, data, (name,))
            return StageModule(prepared, trainer.make_trainable(model, data), recipe, key, hidden_lr_factor)

        def train() -> None:
            trainer.networks.load_or_train(name, build_module, stage.open_stream(data, name, pace.batch_size))

        passes = pace.setup.passes + steps * pace.step.passes
        trainer.ledger.track(f"train {stage.name}", f"{name}/train", None, train, passes)
        return trainer.refer_to(name, model.sampling)

    def is_step_back(self, later: Model, earlier: Model, is_race: bool = False) -> bool:
        """Return whether `later` is worse than `earlier`.

        Where the loss tells progress, the noisier scores have to object clearly, and are spared in a race of rates.
        """
        validator = self.trainer.validator
        assert validator is not None
        if not self.stage.validates_by_loss:
            return validator.is_step_back(later, earlier)
        is_lower = self._measure_loss(later) <= self._measure_loss(earlier)
        return not is_lower or (not is_race and validator.is_step_back(later, earlier, SIGNIFICANT_STDERRS))

    def is_progress(self, later: Model, earlier: Model) -> bool:
        """Return whether `later` is better than `earlier` by enough to go on."""
        assert self.trainer.validator is not None
        if self.stage.validates_by_loss:
            return self._measure_loss(later) < (1 - _WORTHWHILE_GAIN) * self._measure_loss(earlier)
        return self.trainer.validator.is_progress(later, earlier, _WORTHWHILE_GAIN)

    def _measure_loss(self, model: Model) -> float:
        """Return the stage's mean loss for `model`, on batches that no round trains on."""
        stream, device = self._held_out, self.data.streams.device

        @torch.no_grad()
        def measure() -> float:
            stage, loaded = prepare_copy(self.stage, model, self.data, ()), replace(model, source=model.network)
            batches = (stream.batch(index * stream.uses).to(device) for index in range(self.validation_steps))
            return fmean(ranks.all_gather(fmean(float(stage.loss(loaded, batch)) for batch in batches)))

        name = f"{self.trainer.name}/loss_{model.name}"
        return self.trainer.ledger.track(f"search {self.stage.name}", name, float, measure)

    def _measure_rates(self) -> tuple[float, float]:
        """Return the learning rate at which a step has the stage's `step_size`, and the factor for hidden weights."""
        trainer, stage, start = self.trainer, self.stage, self.data.start
        stream = self.data.streams.training_stream("rate", batch_size=self.pace.batch_size)
        # The probe runs on one rank and in float32, so where a batch does not fit, it takes half a micro-batch.
        parts = 1 if trainer.micro_batches == 1 else 2 * trainer.micro_batches

        def measure() -> tuple[float, float]:
            network, first_time = (
                trainer.make_trainable(start, self.data).network,
                stage.find_first_time(start.sampling),
            )
            return measure_rates(network, stream, stage.optimizer, stage.step_size, first_time, parts)

        return trainer.ledger.track(f"prepare {stage.name}", f"{trainer.name}/rates", tuple[float, float], measure)
