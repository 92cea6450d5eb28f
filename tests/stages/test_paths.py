"""The teacher's paths, and the two stages that learn from them, agree with closed forms."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import user_networks
from support.builders import build_seeded

from rfdistill.data.batches import TrainingStream
from rfdistill.data.images import ImageSet
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.fields import CallCounter
from rfdistill.flow.sampling import Sampling
from rfdistill.linear.distributions import Gaussian
from rfdistill.models.convention import Convention
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.stock_schedulers import delay_first_call
from rfdistill.stages import Model, Paths, train_stage
from rfdistill.stages.path_pool import NearbyConditions, PathBatch, PathPool
from rfdistill.stages.solver import fit_linear_solver
from rfdistill.stages.teacher_paths import TeacherPaths

VARIANCES = torch.tensor([4.0, 0.25, 1.0, 0.1]).double()
NOISE = keys.draw_noise((0,), range(16), (4,)).double()


@pytest.mark.parametrize("student", [Sampling(1), Sampling(2, shift=3.0), Sampling(5, "multistep")], ids=str)
def test_paths_follow_the_flow_of_a_gaussian_at_their_stated_cost(student):
    teacher = CallCounter(Gaussian(VARIANCES))
    paths = TeacherPaths(teacher, student)
    for t, point in zip(student.times[1:], paths.trace(NOISE, None).unbind(1), strict=True):
        torch.testing.assert_close(point, NOISE * ((1 - t) ** 2 + t**2 * VARIANCES).sqrt(), rtol=0.05, atol=0)
    assert teacher.total_calls == len(NOISE) * paths.calls


def test_the_fitted_solver_is_the_least_squares_one_and_is_nearer_on_new_noise():
    teacher, grid = Gaussian(VARIANCES), Sampling(3, "multistep")
    paths = TeacherPaths(teacher, grid)
    solver = fit_linear_solver(teacher, grid, [PathBatch(x, None, paths.trace(x, None)) for x in NOISE.split(5)])
    columns, x = [NOISE.flatten().numpy()], NOISE
    for t, target in zip(grid.times, paths.trace(NOISE, None).unbind(1), strict=False):
        columns.append(teacher(x, torch.full((16,), t).double(), None).flatten().numpy())
        design = np.stack(columns, 1)
        x = torch.tensor(design @ np.linalg.lstsq(design, target.flatten().numpy())[0]).view_as(NOISE)
    fitted = Sampling(3, "fitted", solver=solver)
    torch.testing.assert_close(fitted.run(teacher, NOISE), x, atol=2e-3, rtol=0)

    fresh = keys.draw_noise((1,), range(64), (4,)).double()
    errors = [(sampling.run(teacher, fresh) - paths.trace(fresh, None)[:, -1]).norm() for sampling in (fitted, grid)]
    assert errors[0] < 0.5 * errors[1]


def test_the_loss_is_each_steps_own_error_with_no_gradient_between_steps():
    teacher, sampling, stage = as_network(build_seeded(user_networks.Mlp, width=16)), Sampling(2), Paths()
    student, noise, labels = teacher.clone(), keys.draw_noise((0,), range(3), (1, 8, 8)), torch.arange(3)
    stage.prepare(Model(student, sampling), None)
    points = TeacherPaths(teacher, sampling).trace(noise, labels)
    x, expected, weight = noise, 0, student.module.last.weight
    for t, target in zip((0.0, 0.5), points.unbind(1), strict=True):
        x = x.detach() + 0.5 * student(x.detach(), torch.full((3,), t), labels)
        expected = expected + (x - target).square().mean((1, 2, 3)).sqrt().mean() / 2
    loss = stage.loss(Model(student, sampling), PathBatch(noise, labels, points))
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(torch.autograd.grad(loss, weight), torch.autograd.grad(expected, weight))


@pytest.mark.parametrize(
    ("sampling", "is_free", "runs"),
    [
        (Sampling(8), True, True),
        (Sampling(9), True, False),
        (Sampling(9), False, True),
        (Sampling(9, guidance=2.0), True, True),
        (Sampling(2, "heun"), False, False),
    ],
)
def test_paths_run_for_few_steps_of_one_call_or_for_a_user_who_keeps_euler(sampling, is_free, runs):
    assert (Paths(max_steps=8).find_obstacle(sampling, is_free, None, ()) is None) == runs


def test_from_pure_noise_the_paths_end_in_the_owners_own_samples():
    teacher, original = Gaussian(VARIANCES), Sampling(7, shift=2.0)
    assert (
        TeacherPaths(teacher, Sampling(2), original=original)
        .trace(NOISE, None)[:, -1]
        .equal(original.run(teacher, NOISE))
    )
    assert TeacherPaths(teacher, Sampling(4), original=original).calls == 12  # too few to learn four steps from


@pytest.mark.parametrize("uses", [1, 3, 8])
def test_the_pool_draws_each_batch_once_uses_it_several_times_and_resumes(uses):
    drawn = []
    pool = PathPool(lambda index: drawn.append(index) or index, uses)
    taken = [pool.batch(step) for step in range(200 * uses)]
    assert drawn == list(range(200)) and {Counter(taken)[index] for index in range(40, 160)} == {uses}
    assert [PathPool(lambda index: index, uses).batch(step) for step in range(len(taken))] == taken


def test_nearby_conditions_are_new_keep_what_is_linear_and_include_the_visited():
    first = np.random.default_rng(0).normal(size=(50, 1)).astype(np.float32)
    conditions = {"state": np.concatenate([first, 2 * first + 1], 1), "task": np.arange(50)}
    stream = TrainingStream(replace(ImageSet.from_arrays(first, None), conditions=conditions), (0,), 50)
    visited = Conditions({"state": torch.tensor([[9.0, 19.0]]), "task": torch.tensor([77])})
    near, met = (NearbyConditions(stream, [visited]).draw(index)[1].tensors for index in (0, 1))
    torch.testing.assert_close(near["state"][:, 1], 2 * near["state"][:, 0] + 1)
    moved = near["state"][:, 0] - torch.tensor(first)[near["task"], 0]
    assert 0.05 < moved.std() < 0.3 and sorted(near["task"].tolist()) == list(range(50))
    assert (met["task"] == 77).all() and (met["state"][:, 0] - 9).abs().max() < 1


class Constant(torch.nn.Module):
    """Predicts `output` whatever it is given, and keeps what that was."""

    def __init__(self):
        super().__init__()
        self.output = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x, t):
        self.given = x
        return self.output.expand_as(x)


@pytest.mark.parametrize("clip", [None, 1.0])
def test_a_single_call_of_a_noise_predictor_doubles_its_error_at_most_and_is_clipped(clip):
    convention = Convention("data_to_noise", 100, "noise", schedule="ddpm_cosine", timesteps=100, clip=clip)
    network, noise = as_network(Constant()).with_convention(convention), NOISE.float()
    sampling = delay_first_call(network, Sampling(1))
    network.module.output.data.fill_(0.3)
    expected = (noise - 0.8**0.5 * 0.3) / 0.2**0.5
    torch.testing.assert_close(
        sampling.run(network, noise), expected.clamp(-1, 1) if clip else expected, atol=1e-4, rtol=0
    )
    torch.testing.assert_close(network.module.given, noise)
    assert delay_first_call(as_network(Constant()), Sampling(1)) == Sampling(1)


class Shift(torch.nn.Module):
    """Moves at the speed 1 for a label, and 0 for none."""

    def __init__(self):
        super().__init__()
        self.speed = torch.nn.Parameter(torch.ones(()))

    def forward(self, x, t, labels):
        return (self.speed * (labels is not None)).expand_as(x)


def test_guidance_is_folded_in_so_that_a_step_takes_one_call():
    guided, labels = Sampling(1, guidance=2.0), torch.zeros(64, dtype=torch.long)
    model = train_stage(Paths(), Shift(), torch.randn(64, 1) + 2, labels, nfe=guided, budget=8000, batch_size=8)
    counter = CallCounter(model.network)
    samples = model.sampling.run(counter, torch.zeros(5, 1), labels[:5])
    assert counter.total_calls == 5 * model.sampling.calls == 5 and model.sampling.as_applied() == Sampling(1)
    torch.testing.assert_close(samples, torch.full((5, 1), 2.0), atol=0.05, rtol=0)
