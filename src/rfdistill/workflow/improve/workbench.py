"""The two things that `improve` spends compute on, training and trial sampling, with their bill."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from rfdistill.data.batches import TrainingStream
from rfdistill.data.images import Images
from rfdistill.evaluation.judge import Draw
from rfdistill.evaluation.metrics import standard_error
from rfdistill.flow.fields import Field
from rfdistill.models.unet import UNetField
from rfdistill.report.verdict import beyond_noise
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import Speed
from rfdistill.settings.experiment import ImproveSettings, Recipe
from rfdistill.training.regression import Regression, Target
from rfdistill.workflow.session import Session

T = TypeVar("T")

TRAINING_PASSES = 3  # a forward pass, and a backward pass that costs two
_REFERENCE_WIDTH = 16


@dataclass(frozen=True)
class Score:
    """FD against the validation images, with its influence values."""

    fd: float
    psi: Tensor

    def stderr_against(self, other: "Score") -> float:
        return standard_error(self.psi - other.psi)

    def clearly_beats(self, other: "Score") -> bool:
        return self.fd < other.fd and beyond_noise(self.fd - other.fd, self.stderr_against(other))


@dataclass
class Workbench:
    session: Session
    settings: ImproveSettings
    teacher: UNetField
    costs: list[dict[str, Any]] = field(default_factory=list)

    @property
    def features(self) -> str:
        return self.session.inputs.features[0]

    @property
    def nfe(self) -> int:
        return max(self.session.settings.eval.nfe)

    @property
    def speed(self) -> Speed:
        """One for all stages, since they share an architecture and so its compiled graphs."""
        return self.session.speed(self.settings.own_samples * self.nfe)

    def billed(self, stage: str, passes: int, work: Callable[[], T]) -> T:
        """`passes` counts forward passes of one image. A stage that is already done keeps its first bill."""
        started = time.monotonic()
        result = work()
        bill = {"stage": stage, "passes": passes, "seconds": time.monotonic() - started}
        self.costs.append(self.session.directory.stage(f"costs/{len(self.costs)}", lambda: bill))
        return result

    def train(
        self,
        name: str,
        start: UNetField,
        recipe: Recipe,
        towards: Field | None = None,
        images: Images | None = None,
        batch_size: int | None = None,
    ) -> UNetField:
        """Fit `start` to the field `towards`, or else to the true velocities of `images`."""
        session = self.session
        stream: TrainingStream = session.stream(name, images, batch_size or self.settings.batch_size)
        # Adam moves every weight by about the rate, and a wider layer adds up more of them.
        width = self.teacher.config["block_out_channels"][0]
        recipe = replace(recipe, lr=recipe.lr * min(1.0, _REFERENCE_WIDTH / width) ** 0.5)

        def fit() -> UNetField:
            module = Regression(start.at(self.speed), Target(towards), recipe, stream.key)
            return session.fitter.fit(name, module, stream, session.directory.checkpoint(name))

        passes = recipe.steps * stream.batch_size * (TRAINING_PASSES + (towards.calls if towards else 0))
        return self.billed(f"train {name}", passes, lambda: session.network(name, fit)).at(self.speed)

    def score(self, stage: str, velocity: Field, draw: Draw) -> Score:
        judge = self.session.judge
        reference = judge.reference(self.features, self.session.inputs.splits.validation)

        def measure() -> dict[str, Any]:
            features = judge.generate(velocity, draw, [self.features]).features[self.features]
            return ranks.first(
                lambda: {"fd": reference.fd(features), "psi": reference.influence(features, draw.labels).tolist()}
            )

        name = f"trials/{len(self.costs)}"
        passes = draw.count * draw.steps * velocity.calls
        record = self.billed(stage, passes, lambda: self.session.directory.stage(name, measure))
        return Score(record["fd"], torch.tensor(record["psi"], dtype=torch.float64))
