"""The stage `solver`: fit the sampler's coefficients to the teacher's paths, and change no weight.

LD3 (arXiv 2405.15506) and S4S (arXiv 2502.17423) learn such coefficients by descent. Here each step is a regression.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.linear_solver import LinearSolver, weighted_sum
from rfdistill.flow.sampling import Sampling
from rfdistill.runtime import ranks
from rfdistill.stages.model import Model
from rfdistill.stages.path_pool import PathBatch, PathSource
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.teacher_paths import with_one_call_a_step
from rfdistill.stages.trainer import Trainer

_MIN_PATHS, _MAX_PATHS = 8, 64
_RIDGE = 1e-6  # relative to the terms' size: on a straight flow, the velocities are all alike


class Solver(Stage):
    """Fits the sampler's coefficients to the model's many-step paths, in closed form. It changes no weight.

    Args:
        min_steps: With fewer steps it is passed over. One call it could only rescale, which training does too.
        max_steps: With more steps it is passed over, since a second-order sampler then does as well for nothing.
    """

    share = 0.1

    def __init__(self, min_steps: int = 1, max_steps: int | None = None) -> None:
        super().__init__()
        self.min_steps, self.max_steps = min_steps, max_steps

    def find_obstacle(
        self, sampling: Sampling, is_sampler_free: bool, examples: ImageSet, earlier: Sequence[Stage]
    ) -> str | None:
        """Return why no solver is fitted for `sampling`, or None."""
        if not is_sampler_free:
            return f"it fits a sampler of its own, and eval.sampler={sampling.sampler}"
        if sampling.nfe < self.min_steps:
            return f"it is for {self.min_steps} steps or more"
        return f"it is for at most {self.max_steps} steps" if sampling.nfe > (self.max_steps or sampling.nfe) else None

    def expect_seconds(self, model: Model, data: StageData, trainer: Trainer, trial_seconds: float) -> float:
        """Return about how long the fit and its validation take."""
        return 2 * trial_seconds

    def fit(self, model: Model, data: StageData, trainer: Trainer) -> Model:
        """Return the network of `model` with a solver on its grid, fitted to as many paths as the allowance buys."""
        grid = with_one_call_a_step(model.sampling)
        calls = PathSource(data, grid, "solver", 1).calls + grid.calls
        count = int(min(max(trainer.allowance / trainer.pass_cost // calls, _MIN_PATHS), _MAX_PATHS))
        batches = math.ceil(count / data.streams.evaluation_batch_size)

        def fit() -> LinearSolver:
            source = PathSource(data, grid, "solver", math.ceil(count / batches))
            drawn = [source.draw(index) for index in range(batches)]
            return fit_linear_solver(model.network, grid, drawn)

        solver = trainer.ledger.track(
            "fit solver", f"{trainer.name}/solver", LinearSolver, partial(ranks.run_on_rank_zero, fit)
        )
        return Model(model.source, replace(grid, sampler="fitted", solver=solver))


@torch.no_grad()
def fit_linear_solver(field: VelocityField, sampling: Sampling, batches: Sequence[PathBatch]) -> LinearSolver:
    """Return the solver on the grid of `sampling` with which `field` is nearest, in least squares, to these paths.

    Step by step, the path's next point is regressed on the first point and on the solver's own velocities so far.
    """
    guided, sizes = sampling.apply_guidance(field), [len(batch.noise) for batch in batches]
    targets = torch.cat([batch.points for batch in batches]).unbind(1)
    terms: list[Tensor] = [torch.cat([sampling.apply_start(field, batch.noise, batch.labels) for batch in batches])]
    coefficients = [sampling.solver.coefficients[0] if sampling.solver else (1.0,)]
    for t, target in zip(sampling.times[:-1], targets, strict=True):
        points = zip(weighted_sum(coefficients[-1], terms).split(sizes), batches, strict=True)
        terms.append(torch.cat([guided(x, x.new_full((len(x),), t), batch.labels, t) for x, batch in points]))
        design = torch.stack(terms).flatten(1).double()
        gram = design @ design.T
        solution = torch.linalg.solve(gram + _RIDGE * gram.diag().diag(), design @ target.flatten().double())
        coefficients.append(tuple(solution.tolist()))
    return LinearSolver(tuple(sampling.times), tuple(coefficients))
