"""Fixed feature maps φ(x, t), from points `[B, d]` and times `[B]` to features `[B, m]`, and the model on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.linear.distributions import Gaussian, GaussianMixture, normal

FeatureMap = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class LinearField:
    """The velocity field v(x, t) = φ(x, t)·W, which is linear in fixed features (the paper's Eq. 5).

    Args:
        features: The feature map φ, from points `[B, d]` and times `[B]` to features `[B, m]`.
        coefficients: The matrix W, `[m, d]`.

    Example:
        >>> field = LinearField(legendre(0), 2 * torch.eye(2))
        >>> field(torch.tensor([[1.0, 3.0]]), torch.tensor([0.5]))
        tensor([[2., 6.]])
    """

    features: FeatureMap
    coefficients: Tensor
    calls = 1

    def __call__(self, x: Tensor, t: Tensor, labels: Condition = None) -> Tensor:
        """Return the velocity φ(x, t)·W.

        Args:
            x: Points `[B, d]`.
            t: Times `[B]`, from 0 (noise) to 1 (data).
            labels: Ignored. Every velocity field takes them.

        Returns:
            Velocities `[B, d]`.

        Example:
            >>> LinearField(legendre(0), -torch.eye(1))(torch.ones(1, 1), torch.zeros(1))
            tensor([[-1.]])
        """
        return self.features(x, t) @ self.coefficients


def exact_gaussian(target: Gaussian) -> FeatureMap:
    """Return the feature map that is a Gaussian's true velocity, so that the best W is the identity.

    Args:
        target: The data distribution.

    Returns:
        The map φ(x, t) = v*(x, t), with d features.

    Example:
        >>> features = exact_gaussian(Gaussian(torch.ones(2)))
        >>> features(torch.tensor([[1.0, 2.0]]), torch.zeros(1))
        tensor([[-1., -2.]])
    """
    return target


def legendre(degree: int) -> FeatureMap:
    """Return the feature map b(t) ⊗ x, where b holds the Legendre polynomials, orthonormal on [0, 1].

    A model on these features is A(t)·x, with a matrix A that is polynomial in t.

    Args:
        degree: The highest degree. Those from 0 up to it are all used.

    Returns:
        A map with (degree + 1)·d features: all d coordinates for degree 0, then for degree 1, and so on.

    Example:
        >>> legendre(1)(torch.tensor([[1.0, 2.0]]), torch.tensor([0.5]))
        tensor([[1., 2., 0., 0.]])
    """

    def features(x: Tensor, t: Tensor) -> Tensor:
        """Return each coordinate of `x` times each Legendre polynomial of `t`, as `[B, (degree + 1)·d]`."""
        orders = torch.arange(degree + 1, dtype=x.dtype, device=x.device)
        basis = torch.special.legendre_polynomial_p(2 * t[:, None] - 1, orders) * (2 * orders + 1).sqrt()
        return (basis[:, :, None] * x[:, None, :]).flatten(1)

    return features


def mixture_oracle(target: GaussianMixture) -> FeatureMap:
    """Return the feature map made of each mixture component's term of the true velocity, so that the best W sums them.

    Args:
        target: The data distribution, with K components.

    Returns:
        A map with K·d features: `target.parts`, flattened.

    Example:
        >>> features = mixture_oracle(GaussianMixture(torch.tensor([[-2.0], [4.0]]), width=0.3))
        >>> features(torch.zeros(1, 1), torch.zeros(1))
        tensor([[-1.,  2.]])
    """
    return lambda x, t: target.parts(x, t).flatten(1)


def random_features(dimension: int, count: int, bandwidth: float, key: keys.Key) -> FeatureMap:
    """Return a map of random Fourier features of (x, 4t), each with mean square 1.

    The factor 4 gives time about the range that the points have.

    Args:
        dimension: The number d of coordinates of a point.
        count: The number of features.
        bandwidth: The length scale of the Gaussian kernel that the features approximate. Larger is smoother.
        key: A tuple of integers and strings that seeds the frequencies and phases.

    Returns:
        The map φ(x, t) = √2·cos((x, 4t)·Ω + phases), with `count` features.

    Example:
        >>> features = random_features(dimension=2, count=16, bandwidth=1.0, key=(0, "features"))
        >>> features(torch.zeros(5, 2), torch.zeros(5)).shape
        torch.Size([5, 16])
    """
    random = keys.make_generator(key)
    frequencies = normal(dimension + 1, count, random) / bandwidth
    phases = 2 * math.pi * torch.rand(count, generator=random, dtype=torch.float64)

    def features(x: Tensor, t: Tensor) -> Tensor:
        """Return the random Fourier features `[B, count]` of the points and their times."""
        inputs = torch.cat([x, 4 * t[:, None]], 1)
        return torch.addmm(phases.to(x), inputs, frequencies.to(x)).cos_().mul_(math.sqrt(2))

    return features
