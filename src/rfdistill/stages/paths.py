"""The stage `paths`: fine-tune the weights, so that the student's own steps land on the teacher's paths.

After SFD (Zhou et al., arXiv 2409.19681). The result is a model for one grid and one solver only.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.teacher_paths import TeacherPaths, with_one_call_a_step
from rfdistill.stages.trainer import Trainer


class Paths(Stage):
    """Trains a model so that each of its few steps lands where many steps took the same noise before.

    Args:
        max_steps: With more steps it is passed over, since a second-order sampler then removes the same error for
            nothing. That does not hold for a user who has to keep Euler's.
    """

    min_batch_size = 4
    validates_by_loss = True  # tens of paths show what FD needs thousands of samples for

    def __init__(self, max_steps: int | None = None) -> None:
        super().__init__()
        self.max_steps = max_steps

    def find_obstacle(self, sampling: Sampling, is_sampler_free: bool) -> str | None:
        """Return why there is no use in following paths under `sampling`, or None."""
        if sampling.evaluations != sampling.nfe:
            return f"it needs a sampler of one call a step, and eval.sampler={sampling.sampler}"
        if sampling.nfe > (self.max_steps or sampling.nfe) and (is_sampler_free or sampling.sampler != "euler"):
            return f"it is for at most {self.max_steps} steps"
        return None

    def fit(self, model: Model, data: StageData, trainer: Trainer) -> Model:
        """Return `model` trained on its own paths, with a sampler of one call a step."""
        return trainer.fit(self, replace(model, sampling=with_one_call_a_step(model.sampling)), data)

    def prepare(self, model: Model, data: StageData) -> None:
        """Take the paths of the model that came to this stage, and the table of the student's solver."""
        teacher, sampling = data.start.network, with_one_call_a_step(model.sampling)
        self._paths = TeacherPaths(teacher, sampling, data.path_start)
        self._solver = sampling.solver or sampling.to_linear_solver(teacher.rules)

    def loss(self, model: Model, batch: Interpolant) -> Tensor:
        """Return the mean absolute error of the student's points. A step's error trains that step's call alone."""
        network, sampling, solver = model.network, self._paths.student, self._solver
        noise, labels, velocity_at = batch.noise, batch.labels, sampling.build_velocity(network, batch.labels)
        terms, errors = [sampling.apply_start(network, noise, labels)], []
        for t, target in zip(solver.times[:-1], self._paths.trace(noise, labels), strict=True):
            velocity = velocity_at(solver.combine(terms), t)
            errors.append((solver.combine([*terms, velocity]) - target).abs().mean())
            terms.append(velocity.detach())
        return torch.stack(errors).mean()

    def limit_batch_size(self, batch_size: int, sampling: Sampling) -> int:
        """Return a share of `batch_size`, since the calls of all steps keep their activations at once."""
        return max(1, batch_size // sampling.evaluations)

    def find_first_time(self, sampling: Sampling) -> float:
        """Return the time of the first call, since the network is trained at no earlier one."""
        return sampling.times[0]
