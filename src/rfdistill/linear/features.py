"""Fixed feature maps φ(x, t) `[B, m]`, and the field that is linear in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.linear.distributions import Gaussian, GaussianMixture, normal

FeatureMap = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class LinearField:
    """v(x, t) = φ(x, t)·W."""

    features: FeatureMap
    coefficients: Tensor
    calls = 1

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None = None) -> Tensor:
        return self.features(x, t) @ self.coefficients


def exact_gaussian(target: Gaussian) -> FeatureMap:
    """The true velocity itself, so the best W is the identity."""
    return target


def legendre(degree: int) -> FeatureMap:
    """b(t) ⊗ x, with the Legendre polynomials of degrees 0 … `degree`, orthonormal on [0, 1]."""

    def features(x: Tensor, t: Tensor) -> Tensor:
        orders = torch.arange(degree + 1, dtype=x.dtype, device=x.device)
        basis = torch.special.legendre_polynomial_p(2 * t[:, None] - 1, orders) * (2 * orders + 1).sqrt()
        return (basis[:, :, None] * x[:, None, :]).flatten(1)

    return features


def mixture_oracle(target: GaussianMixture) -> FeatureMap:
    """The components' shares of the true velocity, so the best W sums them."""
    return lambda x, t: target.parts(x, t).flatten(1)


def random_features(dimension: int, count: int, bandwidth: float, key: keys.Key) -> FeatureMap:
    """Random Fourier features of (x, 4t), each with mean square 1. The 4 gives time the range of space."""
    random = keys.make_generator(key)
    frequencies = normal(dimension + 1, count, random) / bandwidth
    phases = 2 * math.pi * torch.rand(count, generator=random, dtype=torch.float64)

    def features(x: Tensor, t: Tensor) -> Tensor:
        inputs = torch.cat([x, 4 * t[:, None]], 1)
        return torch.addmm(phases.to(x), inputs, frequencies.to(x)).cos_().mul_(math.sqrt(2))

    return features
