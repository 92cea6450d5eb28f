"""The data of the linear studies. Noise is always N(0, I)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant

DataSampler = Callable[[int, torch.Generator], Tensor]


def normal(count: int, dimension: int, random: torch.Generator) -> Tensor:
    return torch.randn(count, dimension, generator=random, dtype=torch.float64)


def _uniform(count: int, random: torch.Generator) -> Tensor:
    return torch.rand(count, generator=random, dtype=torch.float64)


def draw_interpolants(sampler: DataSampler, count: int, key: keys.Key) -> Interpolant:
    random = keys.make_generator(key)
    data = sampler(count, random)
    return Interpolant.from_endpoints(normal(count, data.shape[1], random), data, _uniform(count, random))


@dataclass(frozen=True)
class Gaussian:
    """N(0, diag(variances)). As a field, it is its own exact velocity."""

    variances: Tensor
    calls = 1

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        return normal(count, len(self.variances), random) * self.variances.sqrt()

    def marginal(self, t: Tensor) -> Tensor:
        """The variances of x_t, c(t) = (1−t)² + t²s, as `[..., d]`."""
        return (1 - t[..., None]) ** 2 + t[..., None] ** 2 * self.variances

    def slope(self, t: Tensor) -> Tensor:
        """v*(x, t) = slope(t)·x, by Gaussian conditioning."""
        return (t[..., None] * self.variances - (1 - t[..., None])) / self.marginal(t)

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None = None) -> Tensor:
        return self.slope(t) * x


@dataclass(frozen=True)
class GaussianMixture:
    """Equally likely components N(means[k], width²·I). As a field, it is its own exact velocity."""

    means: Tensor
    width: float
    calls = 1

    @classmethod
    def square(cls, offset: float, width: float) -> "GaussianMixture":
        return cls(offset * torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]], dtype=torch.float64), width)

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        means = self.means[torch.randint(len(self.means), (count,), generator=random)]
        return means + self.width * normal(count, means.shape[1], random)

    def parts(self, x: Tensor, t: Tensor) -> Tensor:
        """`[B, K, d]`: each component's velocity times its posterior probability. They sum to v*."""
        component = Gaussian(x.new_tensor([self.width**2]))
        offsets = x[:, None] - t[:, None, None] * self.means
        posterior = (-offsets.square().sum(2) / (2 * component.marginal(t))).softmax(1)
        return posterior[..., None] * (self.means + component.slope(t)[..., None] * offsets)

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None = None) -> Tensor:
        return self.parts(x, t).sum(1)


def checkerboard(count: int, random: torch.Generator) -> Tensor:
    """The dark squares of a 4 × 4 board on [−2, 2]²."""
    x = 4 * _uniform(count, random)
    row = 2 * (2 * _uniform(count, random)).floor() + x.floor() % 2
    return torch.stack([x, row + _uniform(count, random)], 1) - 2


def moons(count: int, random: torch.Generator) -> Tensor:
    angle, side = math.pi * _uniform(count, random), (_uniform(count, random) - 0.5).sign()
    arc = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], 1)
    return 1.5 * side[:, None] * arc + 0.1 * normal(count, 2, random)


def spiral(count: int, random: torch.Generator) -> Tensor:
    along = _uniform(count, random).sqrt()
    angle = 3 * math.pi * along
    return 2.5 * along[:, None] * torch.stack([angle.cos(), angle.sin()], 1) + 0.1 * normal(count, 2, random)
