"""The Gaussian start is the flow of the data's Gaussian, and a sampling goes on from it."""

import pytest
import torch

from rfdistill.errors import UserError
from rfdistill.flow import gaussian_start
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.sampling import Sampling

GENERATOR = torch.Generator().manual_seed(0)
LABELS = torch.arange(600) % 2
POINTS = torch.randn(600, 6, generator=GENERATOR) @ torch.randn(6, 6, generator=GENERATOR) * (0.3 + LABELS[:, None])
POINTS = (POINTS + 2 * LABELS[:, None]).double()
NOISE = torch.randn(4, 6, generator=GENERATOR).double()


class GaussianField:
    """The exact velocity of the Gaussian with the moments of `points`, by conditioning on x."""

    calls = 1

    def __init__(self, points, start=None):
        self.mean, self.covariance, self.rules = points.mean(0), points.T.cov(correction=0), SamplingRules(start=start)

    def __call__(self, x, t, labels):
        t, identity = float(t[0]), torch.eye(6)
        slope = (t * self.covariance - (1 - t) * identity) @ (
            (1 - t) ** 2 * identity + t**2 * self.covariance
        ).inverse()
        return self.mean + (x - t * self.mean) @ slope.T


@pytest.mark.parametrize("label", [0, 1])
def test_going_on_from_the_start_ends_where_the_whole_flow_of_the_class_does(label):
    field, labels = (
        GaussianField(POINTS[label == LABELS], GaussianStart.fit(POINTS, LABELS, 2)),
        torch.full((4,), label),
    )
    whole, rest = (Sampling(200, "heun", start=start).run(field, NOISE, labels) for start in (0.0, 0.4))
    torch.testing.assert_close(rest, whole, atol=2e-3, rtol=0)


def test_a_few_directions_keep_the_leading_variances_and_the_total(monkeypatch):
    monkeypatch.setattr(gaussian_start, "_MAX_DIRECTIONS", 2)
    start = GaussianStart.fit(POINTS)
    spread = start(torch.eye(6).double(), 1.0) - POINTS.mean(0)
    variances, expected = (torch.linalg.eigvalsh(c) for c in (spread.T @ spread, POINTS.T.cov(correction=0)))
    torch.testing.assert_close(variances[-2:], expected[-2:])
    torch.testing.assert_close(variances[:-2], expected[:-2].mean().expand(4))


def test_the_grid_begins_at_the_start_and_needs_its_gaussians():
    assert Sampling(2, start=0.2).times == pytest.approx([0.2, 0.6, 1.0])
    with pytest.raises(UserError, match="holds no Gaussian start"):
        Sampling(2, start=0.2).run(GaussianField(POINTS), NOISE)


def measure_exposure(start, example):
    """Return the largest cosine between `example` and any mean, or the span of any class's directions."""
    cosines = torch.cosine_similarity(start.means, example, dim=1)
    return float(torch.cat([cosines.abs(), (start.directions @ example).norm(dim=1) / example.norm()]).max())


@pytest.mark.parametrize("classes", [3, 20])
@pytest.mark.parametrize(("distinct", "copies"), [(1, 1), (2, 1), (5, 1), (1, 50), (3, 30)])
def test_a_class_of_few_examples_leaves_no_trace(classes, distinct, copies):
    generator = torch.Generator().manual_seed(distinct)
    others, labels = torch.randn(40 * (classes - 1), 100, generator=generator), torch.arange(1, classes).repeat(40)
    labels = torch.cat([torch.zeros(distinct * copies, dtype=torch.long), labels])
    first, second = (
        GaussianStart.fit(torch.cat([rare.repeat(copies, 1), others]), labels, classes).to_tensors()
        for rare in torch.randn(2, distinct, 100, generator=generator)
    )
    assert all(first[name].equal(second[name]) for name in first)


@pytest.mark.parametrize(("count", "copies"), [(1, 1), (2, 1), (4, 40), (9, 1), (12, 1), (30, 1), (100, 2)])
def test_few_rows_in_all_are_not_given_away(count, copies):
    points = torch.randn(count, 400, generator=torch.Generator().manual_seed(count))
    start = GaussianStart.fit(points.repeat(copies, 1))
    assert max(measure_exposure(start, point) for point in points) < 0.75
    assert start(torch.ones(2, 400), 0.5).isfinite().all()


@pytest.mark.parametrize(("rank", "size", "copies"), [(100, 5, 1), (100, 1e4, 1), (100, 3, 4), (3, 0.1, 1)])
def test_an_outlier_gets_no_direction(rank, size, copies):
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(200, rank, generator=generator) @ torch.randn(rank, 400, generator=generator) / rank**0.5
    outlier = size * torch.randn(400, generator=generator)
    start = GaussianStart.fit(torch.cat([points, outlier.repeat(copies, 1)]))
    assert measure_exposure(start, outlier) < 0.4
    torch.testing.assert_close(start.means[0], points.mean(0))


def test_a_common_value_keeps_its_weight():
    points = (POINTS + 20) * (torch.arange(600) % 7 > 0)[:, None]
    torch.testing.assert_close(GaussianStart.fit(points).means[0], points.mean(0))
