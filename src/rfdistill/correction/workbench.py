"""The two things that `improve` spends compute on, training and trial sampling, with their bill."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from rfdistill.data.images import Images
from rfdistill.evaluation.judge import Draw, Judge
from rfdistill.flow.fields import Field
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.results.details import Cost
from rfdistill.results.record import Record
from rfdistill.results.rows import beyond_noise
from rfdistill.runs.draws import Draws
from rfdistill.runs.migrations import record_name
from rfdistill.runs.networks import Networks
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import Speed
from rfdistill.settings.experiment import ImproveSettings
from rfdistill.settings.recipe import Recipe
from rfdistill.training.flow_module import FlowModule

T = TypeVar("T")

TRAINING_PASSES = 3  # a forward pass, and a backward pass that costs two
_REFERENCE_WIDTH = 16


@dataclass(frozen=True)
class Score:
    """FD against the validation images, with its influence values."""

    fd: float
    psi: Tensor

    def stderr_against(self, other: "Score") -> float:
        return float((self.psi - other.psi).std() / len(self.psi) ** 0.5)

    def clearly_beats(self, other: "Score") -> bool:
        return self.fd < other.fd and beyond_noise(self.fd - other.fd, self.stderr_against(other))


class _Tried(Record):
    fd: float
    psi: list[float]


@dataclass
class Workbench:
    """`features` are those that it scores in, and `nfe` the steps that it samples with."""

    settings: ImproveSettings
    teacher: Network
    features: str
    sampling: Sampling
    networks: Networks
    draws: Draws
    judge: Judge
    costs: list[Cost] = field(default_factory=list)
    _seen: Counter[str] = field(default_factory=Counter)

    @property
    def speed(self) -> Speed:
        """One for all stages, since they share an architecture and so its compiled graphs."""
        return self.networks.speed(self.settings.own_samples * self.sampling.calls)

    def billed(self, stage: str, passes: int, work: Callable[[str], T]) -> T:
        """`work` gets the name of its record. A stage that is already done keeps its first bill."""
        name, started = record_name(stage, self._seen), time.monotonic()
        result = work(name)
        bill = Cost(stage=stage, passes=passes, seconds=time.monotonic() - started)
        self.costs.append(self.networks.directory.stage(f"bills/{name}", Cost, lambda: bill))
        return result

    def train(
        self,
        name: str,
        start: Network,
        recipe: Recipe,
        towards: Field | None = None,
        images: Images | None = None,
        batch_size: int | None = None,
        afresh: bool = False,
    ) -> Network:
        """Fit `start` to the field `towards`, or else to the true velocities of `images`."""
        stream = self.draws.stream(name, images, batch_size or self.settings.batch_size)
        # Adam moves every weight by about the rate, and a wider layer adds up more of them.
        recipe = replace(recipe, lr=recipe.lr * min(1.0, _REFERENCE_WIDTH / self.teacher.width) ** 0.5)

        def module() -> FlowModule:
            return FlowModule(start.at(self.speed).clone(), towards, seed=stream.key, afresh=afresh, **recipe.options())

        passes = recipe.steps * stream.batch_size * (TRAINING_PASSES + (towards.calls if towards else 0))
        return self.billed(f"train {name}", passes, lambda _: self.networks.trained(name, module, stream)).at(
            self.speed
        )

    def score(self, stage: str, velocity: Field, draw: Draw) -> Score:
        reference = self.judge.reference(self.features, self.draws.splits.validation)

        def measure() -> _Tried:
            features = self.judge.generate(velocity, draw, [self.features]).features[self.features]
            estimate = ranks.first(lambda: reference.estimate(features, draw.labels))
            return _Tried(fd=estimate.value, psi=estimate.samples.tolist())

        passes = draw.count * draw.sampling.calls * velocity.calls
        tried = self.billed(stage, passes, lambda name: self.networks.directory.stage(f"tried/{name}", _Tried, measure))
        return Score(tried.fd, torch.tensor(tried.psi, dtype=torch.float64))
