"""The stage `solver`: fit the sampler's coefficients to the teacher's paths, and change no weight.

LD3 (arXiv 2405.15506) and S4S (arXiv 2502.17423) learn such coefficients by descent. Here each step is a regression.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.flow.fields import GuidedField
from rfdistill.flow.linear_solver import LinearSolver, weighted_sum
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.runtime import ranks
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.teacher_paths import TeacherPaths, with_one_call_a_step
from rfdistill.stages.trainer import Trainer

_MIN_PATHS, _MAX_PATHS = 8, 64
_RIDGE = 1e-6  # relative to the terms' size: on a straight flow, the velocities are all alike


class Solver(Stage):
    """Fits the sampler's coefficients to the model's many-step paths, in closed form. It changes no weight.

    Args:
        max_steps: With more steps it is passed over, since a second-order sampler then does as well for nothing.
    """

    share = 0.1

    def __init__(self, max_steps: int | None = None) -> None:
        super().__init__()
        self.max_steps = max_steps

    def find_obstacle(self, sampling: Sampling, is_sampler_free: bool) -> str | None:
        """Return why no solver is fitted for `sampling`, or None."""
        if not is_sampler_free:
            return f"it fits a sampler of its own, and eval.sampler={sampling.sampler}"
        return f"it is for at most {self.max_steps} steps" if sampling.nfe > (self.max_steps or sampling.nfe) else None

    def expect_seconds(self, model: Model, data: StageData, trainer: Trainer, trial_seconds: float) -> float:
        """Return about how long the fit and its validation take."""
        return 2 * trial_seconds

    def fit(self, model: Model, data: StageData, trainer: Trainer) -> Model:
        """Return the network of `model` with a solver on its grid, fitted to as many paths as the allowance buys."""
        grid = with_one_call_a_step(model.sampling)
        paths = TeacherPaths(model.network, grid, data.path_start)
        affordable = trainer.allowance / trainer.pass_cost // (paths.calls + grid.calls)
        count = int(min(max(affordable, _MIN_PATHS), _MAX_PATHS))

        def fit() -> LinearSolver:
            return ranks.run_on_rank_zero(lambda: fit_linear_solver(paths, list(data.iter_batches("solver", count))))

        solver = trainer.ledger.track("fit solver", f"{trainer.name}/solver", LinearSolver, fit)
        return Model(model.source, replace(grid, sampler="fitted", solver=solver))


@torch.no_grad()
def fit_linear_solver(paths: TeacherPaths, batches: Sequence[Interpolant]) -> LinearSolver:
    """Return the solver on the student's grid that is nearest, in least squares, to `paths` from the batches' noise.

    Step by step, the path's next point is regressed on the first point and on the solver's own velocities so far.
    """
    field, sampling = paths.teacher, paths.student
    guided, sizes = GuidedField(field, sampling.guidance), [len(batch.x) for batch in batches]
    targets = zip(*(paths.trace(batch.noise, batch.labels) for batch in batches), strict=True)
    terms: list[Tensor] = [torch.cat([sampling.apply_start(field, batch.noise, batch.labels) for batch in batches])]
    coefficients = [(1.0,)]
    for t, target in zip(sampling.times[:-1], targets, strict=True):
        points = zip(weighted_sum(coefficients[-1], terms).split(sizes), batches, strict=True)
        terms.append(torch.cat([guided(x, x.new_full((len(x),), t), batch.labels, t) for x, batch in points]))
        design = torch.stack(terms).flatten(1).double()
        gram = design @ design.T
        solution = torch.linalg.solve(gram + _RIDGE * gram.diag().diag(), design @ torch.cat(target).flatten().double())
        coefficients.append(tuple(solution.tolist()))
    return LinearSolver(tuple(sampling.times), tuple(coefficients))
