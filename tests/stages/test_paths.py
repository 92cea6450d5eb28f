"""The teacher's paths, and the two stages that learn from them, agree with closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import user_networks
from support.builders import build_seeded

from rfdistill.flow import keys
from rfdistill.flow.fields import CallCounter
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.linear.distributions import Gaussian
from rfdistill.models.formats.in_memory import as_network
from rfdistill.stages import Model, Paths
from rfdistill.stages.solver import fit_linear_solver
from rfdistill.stages.teacher_paths import TeacherPaths

VARIANCES = torch.tensor([4.0, 0.25, 1.0, 0.1]).double()
NOISE = keys.draw_noise((0,), range(16), (4,)).double()


@pytest.mark.parametrize("student", [Sampling(1), Sampling(2, shift=3.0), Sampling(5, "multistep")], ids=str)
def test_paths_follow_the_flow_of_a_gaussian_at_their_stated_cost(student):
    teacher = CallCounter(Gaussian(VARIANCES))
    paths = TeacherPaths(teacher, student)
    for t, point in zip(student.times[1:], paths.trace(NOISE, None), strict=True):
        torch.testing.assert_close(point, NOISE * ((1 - t) ** 2 + t**2 * VARIANCES).sqrt(), rtol=0.05, atol=0)
    assert teacher.total_calls == len(NOISE) * paths.calls


def test_the_fitted_solver_is_the_least_squares_one_and_is_nearer_on_new_noise():
    teacher, grid = Gaussian(VARIANCES), Sampling(3, "multistep")
    paths = TeacherPaths(teacher, grid)
    solver = fit_linear_solver(paths, [Interpolant(x, torch.zeros(len(x)), x) for x in NOISE.split(5)])
    columns, x = [NOISE.flatten().numpy()], NOISE
    for t, target in zip(grid.times, paths.trace(NOISE, None), strict=False):
        columns.append(teacher(x, torch.full((16,), t).double(), None).flatten().numpy())
        design = np.stack(columns, 1)
        x = torch.tensor(design @ np.linalg.lstsq(design, target.flatten().numpy())[0]).view_as(NOISE)
    fitted = Sampling(3, "fitted", solver=solver)
    torch.testing.assert_close(fitted.run(teacher, NOISE), x, atol=2e-3, rtol=0)

    fresh = keys.draw_noise((1,), range(64), (4,)).double()
    errors = [(sampling.run(teacher, fresh) - paths.trace(fresh, None)[-1]).norm() for sampling in (fitted, grid)]
    assert errors[0] < 0.5 * errors[1]


def test_the_loss_is_each_steps_own_error_with_no_gradient_between_steps():
    teacher, sampling, stage = as_network(build_seeded(user_networks.Mlp, width=16)), Sampling(2), Paths()
    student, noise, labels = teacher.clone(), keys.draw_noise((0,), range(3), (1, 8, 8)), torch.arange(3)
    stage.prepare(Model(student, sampling), SimpleNamespace(start=Model(teacher, sampling), path_start=0.0))
    x, expected, weight = noise, 0, student.module.last.weight
    for t, target in zip((0.0, 0.5), TeacherPaths(teacher, sampling).trace(noise, labels), strict=True):
        x = x.detach() + 0.5 * student(x.detach(), torch.full((3,), t), labels)
        expected = expected + (x - target).abs().mean() / 2
    loss = stage.loss(Model(student, sampling), Interpolant.from_endpoints(noise, -noise, torch.rand(3), labels))
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(torch.autograd.grad(loss, weight), torch.autograd.grad(expected, weight))


@pytest.mark.parametrize(
    ("sampling", "is_free", "runs"),
    [
        (Sampling(8), True, True),
        (Sampling(9), True, False),
        (Sampling(9), False, True),
        (Sampling(2, "heun"), False, False),
    ],
)
def test_paths_run_for_few_steps_of_one_call_or_for_a_user_who_keeps_euler(sampling, is_free, runs):
    assert (Paths(max_steps=8).find_obstacle(sampling, is_free) is None) == runs
