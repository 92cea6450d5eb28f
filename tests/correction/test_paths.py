"""The teacher's paths, and the two corrections that learn from them, agree with closed forms."""

import numpy as np
import pytest
import torch
from support import user_networks
from support.builders import build_seeded

from rfdistill.correction.paths import PathModule, PathStream
from rfdistill.correction.solver import fit_linear_solver
from rfdistill.correction.teacher_paths import TeacherPaths
from rfdistill.evaluation.evaluator import SampleRequest
from rfdistill.flow import keys
from rfdistill.flow.fields import CallCounter
from rfdistill.flow.sampling import Sampling
from rfdistill.linear.distributions import Gaussian
from rfdistill.models.formats.in_memory import as_network
from rfdistill.settings.recipe import TrainingRecipe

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
    solver = fit_linear_solver(paths, NOISE, None, batch_size=5)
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


def build_module_and_stream(parts):
    teacher, sampling = as_network(build_seeded(user_networks.Mlp, width=16)), Sampling(2)
    module = PathModule(teacher, sampling, TrainingRecipe(1, 1e-3, 0, 0.0, 0.0), (0,))
    request = SampleRequest((0,), 9, sampling, torch.arange(9))
    return module, PathStream(TeacherPaths(teacher, sampling), request, (1, 8, 8), 3, parts, torch.device("cpu"))


def test_the_loss_is_each_steps_own_error_with_no_gradient_between_steps():
    module, stream = build_module_and_stream(parts=1)
    batch, weight = stream.batch(1), module.network.module.last.weight
    targets = TeacherPaths(module.field, Sampling(2)).trace(batch.noise, batch.labels)
    assert batch.labels.tolist() == [3, 4, 5] and batch.noise.equal(keys.draw_noise((0,), range(3, 6), (1, 8, 8)))
    x, expected = batch.noise, 0
    for t, target in zip((0.0, 0.5), targets, strict=True):
        x = x.detach() + 0.5 * module.network(x.detach(), torch.full((3,), t), batch.labels)
        expected = expected + (x - target).abs().mean() / 2
    loss = module.loss(batch)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(torch.autograd.grad(loss, weight), torch.autograd.grad(expected, weight))


def test_a_batch_that_does_not_divide_has_the_same_loss_in_parts():
    (module, whole), (_, padded) = build_module_and_stream(parts=1), build_module_and_stream(parts=4)
    parts = [module.loss(part) for part in padded.batch(2).split(4)]
    torch.testing.assert_close(torch.stack(parts).mean(), module.loss(whole.batch(2)))
