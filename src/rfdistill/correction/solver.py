"""The correction `solver`: fit the sampler's coefficients to the teacher's paths, and change no weight.

LD3 (arXiv 2405.15506) and S4S (arXiv 2502.17423) learn such coefficients by descent. Here each step is a regression.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.teacher_paths import TeacherPaths
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import GuidedField
from rfdistill.flow.linear_solver import LinearSolver, weighted_sum
from rfdistill.flow.sampling import Sampling
from rfdistill.runtime import ranks

MIN_PATHS, _MAX_PATHS = 8, 64
_RIDGE = 1e-6  # relative to the terms' size: on a straight flow, the velocities are all alike


@torch.no_grad()
def fit_linear_solver(paths: TeacherPaths, noise: Tensor, labels: Condition, batch_size: int) -> LinearSolver:
    """Return the solver on the student's grid whose points are nearest, in least squares, to the `paths` from `noise`.

    Step by step, the path's next point is regressed on the first point and on the solver's own velocities so far.
    """
    field, sampling = paths.teacher, paths.student
    guided = GuidedField(field, sampling.guidance)
    batches = [slice(first, first + batch_size) for first in range(0, len(noise), batch_size)]
    batch_labels = [None if labels is None else labels[rows] for rows in batches]
    targets = zip(*(paths.trace(noise[rows], y) for rows, y in zip(batches, batch_labels, strict=True)), strict=True)
    terms, coefficients = [sampling.apply_start(field, noise, labels)], [(1.0,)]
    for t, target in zip(sampling.times[:-1], targets, strict=True):
        x, times = weighted_sum(coefficients[-1], terms), noise.new_full((len(noise),), t)
        terms.append(
            torch.cat([guided(x[rows], times[rows], y, t) for rows, y in zip(batches, batch_labels, strict=True)])
        )
        design = torch.stack(terms).flatten(1).double()
        gram = design @ design.T
        solution = torch.linalg.solve(gram + _RIDGE * gram.diag().diag(), design @ torch.cat(target).flatten().double())
        coefficients.append(tuple(solution.tolist()))
    return LinearSolver(tuple(sampling.times), tuple(coefficients))


def fit_solver(context: SearchContext, start: Candidate, requested: Sampling, passes: int) -> Candidate:
    """Fit a solver for the network of `start`, on its grid and in at most about `passes`, and score it."""
    grid, network = start.sampling, start.network
    paths = TeacherPaths(network, grid, context.path_start)
    passes_per_path = paths.calls + grid.calls
    count = min(max(passes // passes_per_path, MIN_PATHS), _MAX_PATHS)
    request = context.streams.sample_request("solver", count, grid)

    def fit() -> LinearSolver:
        """Draw the noise, and fit the solver to the paths from it."""
        noise = keys.draw_noise(request.key, range(count), context.evaluator.shape).to(network.device)
        labels = None if request.labels is None else request.labels[:].to(network.device)
        return fit_linear_solver(paths, noise, labels, context.evaluator.batch_size)

    def load_or_fit(record_name: str) -> LinearSolver:
        """Return the stored solver, and fit it first if the run has none."""
        return context.networks.directory.run_stage(record_name, LinearSolver, lambda: ranks.run_on_rank_zero(fit))

    solver = context.track_cost("fit solver", count * passes_per_path, load_or_fit)
    return context.score_candidate("solver", start.source, replace(grid, sampler="fitted", solver=solver))
