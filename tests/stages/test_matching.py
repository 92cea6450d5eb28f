"""The mathematics of matching agrees with closed forms and with full backpropagation."""

import numpy as np
import pytest
import scipy.linalg
import torch
from support import user_networks
from support.builders import DIGIT_POINTS, build_seeded, build_tiny_unet

from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats.in_memory import as_network
from rfdistill.stages import Matching, Model, train_stage
from rfdistill.stages.moments import RunningMoments
from rfdistill.stages.teacher_features import LayerStatistics

NOISE = keys.draw_noise((0,), range(6), (1, 8, 8))
LABELS = torch.arange(6)


@pytest.mark.parametrize(
    ("rows_per_step", "distance"), [(2, 0.01), (40, 0.01), (40, 2.0)], ids=["expanded", "exact, near", "exact, far"]
)
def test_the_gradient_of_fd_is_that_of_the_textbook_formula(rows_per_step, distance):
    noise, variances = keys.draw_noise((0,), range(40), (6,)).double(), torch.tensor([0.5, 1, 3.0]).double()
    matched = torch.linalg.qr(noise[:, :3] - noise[:, :3].mean(0)).Q * (39 * variances).sqrt()
    features = (matched + distance * noise[:, 3:]).requires_grad_()

    def fd(rows):
        mean, covariance = rows.mean(0).numpy(), np.cov(rows.T)
        return mean @ mean + np.trace(
            covariance + np.diag(variances) - 2 * scipy.linalg.sqrtm(covariance @ np.diag(variances)).real
        )

    nudges = 1e-6 * torch.eye(120).double().reshape(120, 40, 3)[:6]
    rows = features.detach()
    numeric = torch.tensor([(fd(rows + nudge) - fd(rows - nudge)) / 2e-6 for nudge in nudges])
    value, loss = RunningMoments(rows, variances, rows_per_step).compute_loss(features)
    gradient = 2 * torch.autograd.grad(loss, features)[0].flatten()[:6]
    assert (gradient - numeric).norm() < 0.05 * numeric.norm()  # the loss has 1/40 where the covariance has 1/39
    assert float(value) == pytest.approx(fd(rows), rel=0.05)


@pytest.mark.parametrize("sampling", [Sampling(4), Sampling(2, "heun"), Sampling(16, "multistep", 1.5)], ids=str)
def test_sparse_backprop_samples_exactly_and_its_gradient_is_right_on_average(sampling):
    field = as_network(build_seeded(user_networks.Mlp, width=16))

    def gradient(samples):
        return torch.autograd.grad(samples.square().sum(), field.module.last.weight)[0].flatten()

    fully_backpropagated = SAMPLERS[sampling.sampler].integrate(
        lambda x, t: field(x, torch.full((6,), t), LABELS), NOISE, sampling.times
    )
    sparse_samples = [Model(field, sampling, (seed,)).sample(NOISE, LABELS) for seed in range(60)]
    assert sparse_samples[0].equal(sampling.run(field, NOISE, LABELS))
    exact, mean = gradient(fully_backpropagated), torch.stack([gradient(samples) for samples in sparse_samples]).mean(0)
    assert (mean - exact).norm() < (1e-5 if sampling.calls == 4 else 0.1) * exact.norm()


def test_memory_for_the_backward_pass_does_not_grow_with_the_steps():
    def count_saved_values(steps):
        """Return how many numbers autograd saves while sampling with `steps` steps."""
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda value: sizes.append(value.numel()) or value, lambda value: value
        ):
            Model(build_tiny_unet().unfreeze(from_scratch=False), Sampling(steps, "multistep")).sample(NOISE, LABELS)
        return sum(sizes)

    assert count_saved_values(64) < 1.01 * count_saved_values(4)


@pytest.mark.parametrize(
    "build_network",
    [
        build_tiny_unet,
        lambda: as_network(build_seeded(user_networks.BatchNormUNet, 8)),
        lambda: as_network(build_seeded(user_networks.Mlp)),
    ],
)
@pytest.mark.parametrize("count", [60, 900])
def test_own_features_of_real_images_have_the_moments_that_matching_aims_at(build_network, count):
    teacher = build_network().with_convention(build_tiny_unet().convention).freeze()
    statistics = LayerStatistics.from_teacher(teacher, PixelRange(), (1, 8, 8))
    (components,) = statistics.fit_components(DIGIT_POINTS[:count].split(100))
    features = ((statistics(DIGIT_POINTS[:count])[0] - components["centre"]) @ components["projection"]).double()
    assert features.mean(0).abs().max() < 1e-3 and not any("time" in name for name in statistics.layers)
    torch.testing.assert_close(features.T.cov(), components["variances"].diag(), atol=2e-3, rtol=1e-3)


class Shift(torch.nn.Linear):
    def forward(self, x, t):
        return super().forward(x)


def test_matching_in_a_users_features_gives_samples_the_moments_of_real_ones():
    real = 1 + keys.draw_noise((0,), range(2000), (6,)) * torch.linspace(0.5, 1.5, 6)
    model = train_stage(Matching(lambda x: 2 * x), build_seeded(Shift, 6, 6), real, nfe=1, budget=20_000)
    samples = model.sample(keys.draw_noise((1,), range(4000), (6,)))
    torch.testing.assert_close(samples.mean(0), real.mean(0), atol=0.12, rtol=0)
    torch.testing.assert_close(samples.std(0), real.std(0), atol=0.12, rtol=0)


@pytest.mark.parametrize(
    ("function", "cause"), [(lambda x: x.detach(), "have no gradient"), (lambda x: x.view(7), "fail on real samples")]
)
def test_features_that_cannot_be_trained_on_are_refused(function, cause):
    with pytest.raises(UserError, match=cause):
        train_stage(Matching(function), Shift(6, 6), torch.zeros(10, 6))
