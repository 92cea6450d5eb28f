"""The data distributions of the linear studies, sampled in float64.

The noise is always N(0, I), and x_t = (1 − t)·noise + t·data.
The true velocity is v*(x, t) = E[data − noise | x_t = x].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.path import Interpolant

DataSampler = Callable[[int, torch.Generator], Tensor]  # (count, generator) → data points `[count, d]`


def normal(count: int, dimension: int, random: torch.Generator) -> Tensor:
    """Draw standard normal points `[count, dimension]` in float64."""
    return torch.randn(count, dimension, generator=random, dtype=torch.float64)


def _draw_uniform(count: int, random: torch.Generator) -> Tensor:
    """Draw `count` numbers uniformly from [0, 1), in float64."""
    return torch.rand(count, generator=random, dtype=torch.float64)


def draw_interpolants(sampler: DataSampler, count: int, key: keys.Key) -> Interpolant:
    """Draw `count` flow-matching examples, each from a data point, Gaussian noise and a uniform time."""
    random = keys.make_generator(key)
    data = sampler(count, random)
    noise = normal(count, data.shape[1], random)
    return Interpolant.from_endpoints(noise, data, _draw_uniform(count, random))


@dataclass(frozen=True)
class Gaussian:
    """The data distribution N(0, diag(variances)). Calling it gives its true velocity, so it is also a velocity field.

    Args:
        variances: The variance of each coordinate, `[d]` in float64.

    Example:
        >>> target = Gaussian(torch.tensor([1.0, 4.0], dtype=torch.float64))
        >>> target.sample(5, torch.Generator().manual_seed(0)).shape
        torch.Size([5, 2])
    """

    variances: Tensor
    calls = 1

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        """Draw data points from the Gaussian.

        Args:
            count: How many points to draw.
            random: A generator on the CPU.

        Returns:
            Points `[count, d]` in float64.

        Example:
            >>> Gaussian(torch.ones(3)).sample(5, torch.Generator().manual_seed(0)).shape
            torch.Size([5, 3])
        """
        return normal(count, len(self.variances), random) * self.variances.sqrt()

    def marginal(self, t: Tensor) -> Tensor:
        """Return the variance of each coordinate of x_t, c(t) = (1 − t)² + t²s, where s is the data's variance.

        Args:
            t: Times of any shape, from 0 (noise) to 1 (data).

        Returns:
            Variances `[*t.shape, d]`.

        Example:
            >>> Gaussian(torch.tensor([4.0])).marginal(torch.tensor([0.0, 0.5, 1.0])).tolist()
            [[1.0], [1.25], [4.0]]
        """
        return (1 - t[..., None]) ** 2 + t[..., None] ** 2 * self.variances

    def slope(self, t: Tensor) -> Tensor:
        """Return the factor of each coordinate in the true velocity, v*(x, t) = slope(t)·x.

        Gaussian conditioning gives (ts − (1 − t))/c(t), where s is the data's variance and c(t) that of x_t.

        Args:
            t: Times of any shape, from 0 (noise) to 1 (data).

        Returns:
            Factors `[*t.shape, d]`.

        Example:
            >>> Gaussian(torch.ones(1)).slope(torch.tensor([0.0, 0.5, 1.0])).tolist()
            [[-1.0], [0.0], [1.0]]
        """
        return (t[..., None] * self.variances - (1 - t[..., None])) / self.marginal(t)

    def __call__(self, x: Tensor, t: Tensor, labels: Condition = None) -> Tensor:
        """Return the true velocity v*(x, t) of the flow from noise to this Gaussian.

        Args:
            x: Points `[B, d]`.
            t: Times `[B]`, from 0 (noise) to 1 (data).
            labels: Ignored. Every velocity field takes them.

        Returns:
            Velocities `[B, d]`.

        Example:
            >>> Gaussian(torch.ones(2))(torch.tensor([[1.0, 2.0]]), torch.zeros(1))
            tensor([[-1., -2.]])
        """
        return self.slope(t) * x


@dataclass(frozen=True)
class GaussianMixture:
    """A data distribution of equally likely components N(means[k], width²·I).

    Calling it gives its true velocity, so it is also a velocity field.

    Args:
        means: The centres `[K, d]` of the components, in float64.
        width: The standard deviation of every component, in every coordinate.

    Example:
        >>> target = GaussianMixture(torch.tensor([[-2.0], [2.0]], dtype=torch.float64), width=0.3)
        >>> target.sample(5, torch.Generator().manual_seed(0)).shape
        torch.Size([5, 1])
    """

    means: Tensor
    width: float
    calls = 1

    @classmethod
    def square(cls, offset: float, width: float) -> "GaussianMixture":
        """Build a mixture in the plane with one component at each corner of a square.

        Args:
            offset: Half the side of the square, whose centre is the origin.
            width: The standard deviation of every component.

        Returns:
            The mixture with the four means (±offset, ±offset).

        Example:
            >>> GaussianMixture.square(offset=2.0, width=0.3).means.tolist()
            [[2.0, 2.0], [2.0, -2.0], [-2.0, 2.0], [-2.0, -2.0]]
        """
        return cls(offset * torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]], dtype=torch.float64), width)

    def sample(self, count: int, random: torch.Generator) -> Tensor:
        """Draw data points from the mixture.

        Args:
            count: How many points to draw.
            random: A generator on the CPU.

        Returns:
            Points `[count, d]` in float64.

        Example:
            >>> GaussianMixture.square(2.0, 0.3).sample(5, torch.Generator().manual_seed(0)).shape
            torch.Size([5, 2])
        """
        means = self.means[torch.randint(len(self.means), (count,), generator=random)]
        return means + self.width * normal(count, means.shape[1], random)

    def parts(self, x: Tensor, t: Tensor) -> Tensor:
        """Return each component's term of the true velocity: its velocity times its posterior probability at (x, t).

        Args:
            x: Points `[B, d]`.
            t: Times `[B]`, from 0 (noise) to 1 (data).

        Returns:
            Terms `[B, K, d]`, whose sum over the K components is v*(x, t).

        Example:
            >>> target = GaussianMixture(torch.tensor([[-2.0], [4.0]]), width=0.3)
            >>> target.parts(torch.zeros(1, 1), torch.zeros(1)).tolist()
            [[[-1.0], [2.0]]]
        """
        component = Gaussian(x.new_tensor([self.width**2]))
        offsets = x[:, None] - t[:, None, None] * self.means
        posterior = (-offsets.square().sum(2) / (2 * component.marginal(t))).softmax(1)
        return posterior[..., None] * (self.means + component.slope(t)[..., None] * offsets)

    def __call__(self, x: Tensor, t: Tensor, labels: Condition = None) -> Tensor:
        """Return the true velocity v*(x, t) of the flow from noise to this mixture.

        Args:
            x: Points `[B, d]`.
            t: Times `[B]`, from 0 (noise) to 1 (data).
            labels: Ignored. Every velocity field takes them.

        Returns:
            Velocities `[B, d]`.

        Example:
            >>> target = GaussianMixture(torch.tensor([[-2.0], [4.0]]), width=0.3)
            >>> target(torch.zeros(1, 1), torch.zeros(1))  # at t = 0 it points to the data's mean
            tensor([[1.]])
        """
        return self.parts(x, t).sum(1)


def checkerboard(count: int, random: torch.Generator) -> Tensor:
    """Draw points `[count, 2]` uniformly from the dark squares of a 4 × 4 board on [−2, 2]²."""
    x = 4 * _draw_uniform(count, random)
    row = 2 * (2 * _draw_uniform(count, random)).floor() + x.floor() % 2
    return torch.stack([x, row + _draw_uniform(count, random)], 1) - 2


def moons(count: int, random: torch.Generator) -> Tensor:
    """Draw points `[count, 2]` from two interlocking half circles, with a little Gaussian noise."""
    angle, side = math.pi * _draw_uniform(count, random), (_draw_uniform(count, random) - 0.5).sign()
    arc = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], 1)
    return 1.5 * side[:, None] * arc + 0.1 * normal(count, 2, random)


def spiral(count: int, random: torch.Generator) -> Tensor:
    """Draw points `[count, 2]` from a spiral of one and a half turns, with a little Gaussian noise."""
    position = _draw_uniform(count, random).sqrt()
    angle = 3 * math.pi * position
    return 2.5 * position[:, None] * torch.stack([angle.cos(), angle.sin()], 1) + 0.1 * normal(count, 2, random)
