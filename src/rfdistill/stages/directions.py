"""The stage `directions`: extrapolate away from students that make the teacher's errors, only more so.

Each student v_k gives a direction, and a line search on validation data chooses the step ξ in v + ξ(v_k − v).
Stepping away from a weaker model is autoguidance (Karras et al., arXiv 2406.02507); stepping away from a
self-trained one is Neon (Alemohammad et al., arXiv 2510.03597).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from rfdistill.errors import require
from rfdistill.flow.fields import VelocityField, WeightedSum
from rfdistill.flow.path import Interpolant
from rfdistill.mixing.search import best_xi, line_search
from rfdistill.runs.teacher import EARLY_SNAPSHOT
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.improve import DIRECTIONS
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.trainer import Trainer

_TRIALS = 3  # values of ξ in each direction, besides 0
_MAX_SCORE_RATIO = 0.98  # a step that gains less on the search's noise is likely to be luck
_SHARES = {"short": 0.35, "self_sample": 0.3}  # of what is left of the allowance. The last fit gets the rest


class Directions(Stage):
    """Finds a mixture that steps away from weaker models, and distills it into the network.

    Args:
        names: Which of `early` (an earlier checkpoint, if the run has one), `short` (a brief fit to the model, from
            scratch) and `self_sample` (the model, tuned on its own samples). By default, all.
    """

    step_size = 0.08
    drops_conditions = True
    keeps_flow = True

    def __init__(self, names: Sequence[str] | None = None) -> None:
        super().__init__()
        self.names = list(dict.fromkeys(names or DIRECTIONS))
        for name in self.names:
            check_one_of("improve.directions", name, DIRECTIONS)
        self._load_target: Callable[[], VelocityField] | None = None

    def prepare(self, model: Model, data: StageData) -> None:
        """Load the field to imitate: the mixture once there is one, and else the model that came to this stage."""
        self._targets = [self._load_target() if self._load_target else data.start.network]  # a list is no submodule

    def loss(self, model: Model, batch: Interpolant) -> Tensor:
        """Return the mean squared difference from the target's velocity."""
        with torch.no_grad():
            target = self._targets[0](batch.x, batch.t, batch.labels)
        return mse_loss(model.network(batch.x, batch.t, batch.labels), target)

    def fit(self, model: Model, data: StageData, trainer: Trainer) -> Model:
        """Search a step along each direction in turn, and return one network for the mixture, or else `model`."""
        validator, students = trainer.validator, {"model": model}
        require(validator, "directions chooses its steps on validation data: run it through improve.")
        require(not trainer.lora, "The directions mix whole networks, and improve.lora trains an adapter: unset it.")
        assert validator is not None

        def mix(steps: dict[str, float]) -> VelocityField:
            weights = {"model": [1 - sum(steps.values())]} | {name: [xi] for name, xi in steps.items() if xi}
            return WeightedSum(weights, {name: students[name].network for name in weights})

        def score(name: str, xi: float) -> float:
            steps = {other: step for other, step in (trainer.xi | {name: xi}).items() if step}
            label = " ".join([trainer.name, *(f"{other} at ξ = {step:g}" for other, step in steps.items())])
            return validator.score_field(label, mix(steps), model.sampling)

        trainer.xi.clear()
        for name in self.names:
            if student := _load_student(name, model, data, trainer):
                students[name] = student
                scores = line_search(partial(score, name), _TRIALS)
                is_gain = min(scores.values()) < scores[0.0] - (1 - _MAX_SCORE_RATIO) * abs(scores[0.0])
                trainer.xi[name] = best_xi(scores) if is_gain else 0.0
        if not any(trainer.xi.values()):
            return model
        fold = _imitate(lambda: mix(trainer.xi), self.step_size)
        return replace(trainer, name=f"{trainer.name}_fold", validator=None).fit(fold, model, data)


class _SelfSample(Stage):
    """Flow matching on the samples of the model that came to the stage."""

    drops_conditions = True

    @property
    def name(self) -> str:
        return "directions"

    def prepare(self, model: Model, data: StageData) -> None:
        """Load the model to sample."""
        self._start = replace(data.start, source=data.start.network)

    def loss(self, model: Model, batch: Interpolant) -> Tensor:
        """Return the mean squared error of the velocity, between new noise and samples from the batch's."""
        samples = self._start.sampling.run(self._start.network, batch.noise, batch.labels)
        own = Interpolant.from_endpoints(torch.randn_like(samples), samples, batch.t, batch.labels)
        return mse_loss(model.network(own.x, own.t, own.labels), own.u)


def _imitate(load_target: Callable[[], VelocityField], step_size: float) -> Directions:
    """Return a stage whose loss is the distance from the velocity of `load_target()`."""
    stage = Directions()
    stage._load_target, stage.step_size = load_target, step_size
    return stage


def _load_student(name: str, model: Model, data: StageData, trainer: Trainer) -> Model | None:
    """Return the weaker model of the direction `name`, trained if need be, or None if there is no early checkpoint."""
    if name == EARLY_SNAPSHOT:
        return trainer.refer_to(name, model.sampling) if trainer.networks.has_network(name) else None
    trainer = replace(trainer.take_share(_SHARES[name]), name=f"{trainer.name}_{name}", validator=None)
    if name == "self_sample":
        return trainer.fit(_SelfSample(), model, data)
    untrained = model.network.reinitialize((data.streams.seed, name)).with_start(model.network.start)
    start = Model(untrained.with_precision(trainer.precision), model.sampling)
    return trainer.fit(_imitate(lambda: model.network, 5 * Directions.step_size), start, data)
