"""The stage `paths`: fine-tune the weights, so that the student's own steps land on the teacher's paths.

After SFD (Zhou et al., arXiv 2409.19681). The result is a model for one grid and one solver only.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.flow.sampling import Sampling
from rfdistill.models.stock_schedulers import delay_first_call
from rfdistill.stages.model import Model
from rfdistill.stages.path_pool import PathBatch, PathPool, PathSource
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.teacher_paths import with_one_call_a_step
from rfdistill.stages.trainer import Trainer

_TRAINING_PASSES = 3  # for each call that is trained


class Paths(Stage):
    """Trains a model so that each of its few steps lands where many steps took the same noise before.

    Args:
        max_steps: With more steps it is passed over, since a second-order sampler then removes the same error for
            nothing. That does not hold for a user who has to keep Euler's, nor for guidance, which the student learns,
            so that a step costs one call and not two.
    """

    optimizer = "muon"
    min_batch_size = 4
    validates_by_loss = True  # tens of paths show what FD needs thousands of samples for

    def __init__(self, max_steps: int | None = None) -> None:
        super().__init__()
        self.max_steps = max_steps

    def find_obstacle(
        self, sampling: Sampling, is_sampler_free: bool, examples: ImageSet, earlier: Sequence[Stage]
    ) -> str | None:
        """Return why there is no use in following paths under `sampling`, or None."""
        if sampling.evaluations != sampling.nfe:
            return f"it needs a sampler of one call a step, and eval.sampler={sampling.sampler}"
        is_kept = not is_sampler_free and sampling.sampler == "euler"
        if sampling.nfe > (self.max_steps or sampling.nfe) and sampling.guidance == 1 and not is_kept:
            return f"it is for at most {self.max_steps} steps"
        return None

    def fit(self, model: Model, data: StageData, trainer: Trainer) -> Model:
        """Return `model` trained on its own paths, with a sampler of one call a step.

        A few steps change nothing but for guidance, so what cannot buy a round is left to any later stage.
        """
        sampling = with_one_call_a_step(model.sampling)
        if data.is_sampler_free:
            sampling = delay_first_call(model.network, sampling)
        student = replace(model, sampling=replace(sampling, is_folded=sampling.guidance != 1))
        if trainer.reserve and sampling.guidance == 1 and not trainer.can_afford_round(self, student, data):
            return model
        return trainer.fit(self, student, data)

    def open_stream(self, data: StageData, name: str, batch_size: int) -> PathPool:
        """Return a pool of the teacher's paths. Drawing takes about half of the passes."""
        student = with_one_call_a_step(data.start.sampling)
        source = PathSource(data, student, name, batch_size)
        return PathPool(source.draw, uses=max(1, round(source.calls / (_TRAINING_PASSES * student.calls))))

    def prepare(self, model: Model, data: StageData) -> None:
        """Take the table of the student's solver."""
        self._sampling = sampling = with_one_call_a_step(model.sampling)
        self._solver = sampling.solver or sampling.to_linear_solver(model.network.rules)

    def loss(self, model: Model, batch: PathBatch) -> Tensor:
        """Return the mean distance of the student's points from the paths. A step's error trains its own call alone.

        It is not squared, so that where a path may end in either of two modes, the student picks one.
        """
        network, sampling, solver = model.network, self._sampling, self._solver
        velocity_at = sampling.build_velocity(network, batch.labels)
        terms, errors = [sampling.apply_start(network, batch.noise, batch.labels)], []
        for t, target in zip(solver.times[:-1], batch.points.unbind(1), strict=True):
            velocity = velocity_at(solver.combine(terms), t)
            errors.append((solver.combine([*terms, velocity]) - target).flatten(1).norm(dim=1).mean())
            terms.append(velocity.detach())
        return torch.stack(errors).mean() / batch.noise[0].numel() ** 0.5

    def limit_batch_size(self, batch_size: int, sampling: Sampling) -> int:
        """Return a share of `batch_size`, since the calls of all steps keep their activations at once."""
        return max(1, batch_size // sampling.evaluations)

    def find_first_time(self, sampling: Sampling) -> float:
        """Return the time of the first call, since the network is trained at no earlier one."""
        return sampling.times[0]
