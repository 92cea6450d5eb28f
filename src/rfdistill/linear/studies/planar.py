"""The linear studies with data in the plane, whose true velocities are nonlinear and whose errors come from samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField, WeightedSum, mix_weights
from rfdistill.flow.path import Interpolant, time_bin
from rfdistill.flow.sampling import sample_euler
from rfdistill.linear import distances, distributions
from rfdistill.linear.distributions import DataSampler, GaussianMixture, draw_interpolants, normal
from rfdistill.linear.features import FeatureMap, LinearField, mixture_oracle, random_features
from rfdistill.linear.ridge import RidgePath, Statistics
from rfdistill.linear.studies.base import Study, StudyPoint, fit_ridge_path, path_rows, xi_by_method
from rfdistill.mixing.quadratic import clip_xi, pool_quadratics
from rfdistill.settings.checks import check_at_least, check_one_of

_CLOUD_POINTS = 600  # kept for each scatter plot
_MMD_POINTS = 1000  # its cost is quadratic


def _draw_noise_and_data(sampler: DataSampler, count: int, key: keys.Key) -> tuple[Tensor, Tensor]:
    """Draw `count` noise points in the plane to generate from, and as many real points to compare with."""
    random = keys.make_generator(key)
    return normal(count, 2, random), sampler(count, random)


def _measure_distances(points: Tensor, real: Tensor) -> StudyPoint:
    """Return the sliced W₂² and the squared MMD between generated and real points, as columns of a row."""
    return {
        "sliced_w2": distances.sliced_w2_squared(points, real),
        "mmd": distances.mmd_squared(points[:_MMD_POINTS], real[:_MMD_POINTS]),
    }


@dataclass
class MixtureStudy(Study):
    """Compares the choices of ξ on a mixture of four Gaussians, with features that can express its true velocity."""

    offset: float
    width: float
    samples: int
    test_samples: int
    generated: int
    nfe: list[int]

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Yield each method's risk at every penalty, then at `lam` its samples' errors by NFE, and points to plot."""
        target = GaussianMixture.square(self.offset, self.width)
        features = mixture_oracle(target)
        path = fit_ridge_path(target.sample, features, self.samples, (seed, "train"))
        test = draw_interpolants(target.sample, self.test_samples, (seed, "test"))
        truth = Statistics.of(features(test.x, test.t), target(test.x, test.t))  # against v*: the excess risk
        yield from path_rows(path, truth, self.lams)

        teacher, direction = path.coefficients(self.lam)
        xis = xi_by_method(path, self.lam, truth.quadratic(teacher, direction))
        noise, real = _draw_noise_and_data(target.sample, self.generated, (seed, "generation"))
        yield {"part": "cloud", "method": "real", "points": real[:_CLOUD_POINTS].tolist()}
        for method in ("teacher", "pd", "sd_oracle", "sd_gcv"):
            field = LinearField(features, teacher + xis[method] * direction)
            for nfe in self.nfe:
                points = sample_euler(field, noise, nfe)
                yield {
                    "part": "generation",
                    "method": method,
                    "nfe": nfe,
                    **_measure_distances(points, real),
                    "mode_mass": distances.mode_mass_error(points, target.means),
                    "covariance": distances.covariance_error(points, real),
                }
                if nfe == max(self.nfe):
                    yield {"part": "cloud", "method": method, "points": points[:_CLOUD_POINTS].tolist()}


_TARGETS: dict[str, DataSampler] = {
    "mixture": GaussianMixture.square(1.5, 0.3).sample,
    "checkerboard": distributions.checkerboard,
    "moons": distributions.moons,
    "spiral": distributions.spiral,
}


@dataclass
class TimeDependentStudy(Study):
    """Compares one ξ for all times with a ξ(t) for each time bin, on several data distributions, with random features.

    Both are chosen on validation data, and the risks are measured on separate test data.
    """

    targets: list[str]
    features: int
    bandwidth: float
    samples: int
    held_out: int
    bins: int
    generated: int
    nfe: int

    def __post_init__(self) -> None:
        """Also reject unknown data distributions, and fewer held-out points than time bins."""
        super().__post_init__()
        check_at_least("study.held_out", self.held_out, self.bins)
        for name in self.targets:
            check_one_of("study.targets", name, _TARGETS)

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Yield the results for each data distribution in `targets`, with its name in the column `target`."""
        for name in self.targets:
            yield from ({"target": name, **row} for row in self._target_rows(_TARGETS[name], (seed, name)))

    def _draw_bin_statistics(self, sampler: DataSampler, features: FeatureMap, key: keys.Key) -> list[Statistics]:
        """Draw equally many held-out examples in each time bin, and return each bin's regression statistics."""
        by_bin = []
        for index in range(self.bins):
            random, count = keys.make_generator((*key, index)), self.held_out // self.bins
            t = (index + torch.rand(count, generator=random, dtype=torch.float64)) / self.bins
            batch = Interpolant.from_endpoints(normal(count, 2, random), sampler(count, random), t)
            by_bin.append(Statistics.of(features(batch.x, batch.t), batch.u))
        return by_bin

    def _target_rows(self, sampler: DataSampler, key: keys.Key) -> Iterator[StudyPoint]:
        """Run the study on one data distribution: yield the test risks at every penalty, and the details at `lam`.

        `sd_time` mixes teacher and student with ξ(t). `sd_refit` is one new ridge fit on targets mixed with ξ(t).
        """
        features = random_features(2, self.features, self.bandwidth, (*key, "features"))
        train = draw_interpolants(sampler, self.samples, (*key, "train"))
        phi = features(train.x, train.t)
        path = RidgePath.from_data(phi, train.u)
        validation, test = (
            self._draw_bin_statistics(sampler, features, (*key, split)) for split in ("validation", "test")
        )
        for lam in self.lams:
            teacher, direction = path.coefficients(lam)
            validation_risks = [statistics.quadratic(teacher, direction) for statistics in validation]
            test_risks = [statistics.quadratic(teacher, direction) for statistics in test]
            pooled_xi = pool_quadratics(validation_risks).xi
            uniform_xis = {"teacher": 0.0, "pd": 1.0, "sd_clipped": clip_xi(pooled_xi), "sd": pooled_xi}
            xis = {method: [xi] * self.bins for method, xi in uniform_xis.items()}
            xis["sd_time"] = [risk.xi for risk in validation_risks]
            risks = {
                method: [risk.at(xi) for risk, xi in zip(test_risks, values, strict=True)]
                for method, values in xis.items()
            }

            xi_per_example = phi.new_tensor(xis["sd_time"])[time_bin(train.t, self.bins), None]
            mixed_targets = torch.lerp(train.u, phi @ teacher, xi_per_example)
            refit = RidgePath.from_data(phi, mixed_targets).coefficients(lam)[0]
            risks["sd_refit"] = [statistics.risk(refit) for statistics in test]
            for method, values in risks.items():
                yield {"part": "path", "lam": lam, "method": method, "risk": sum(values) / self.bins}
            if lam == self.lam:
                yield from self._time_rows(risks, xis)
                fields = _mix_fields(LinearField(features, teacher), LinearField(features, teacher + direction), xis)
                yield from self._generation_rows(fields | {"sd_refit": LinearField(features, refit)}, sampler, key)

    def _time_rows(self, risks: dict[str, list[float]], xis: dict[str, list[float]]) -> Iterator[StudyPoint]:
        """Yield each method's risk in each time bin, with its ξ there if it has one."""
        for method, values in risks.items():
            for index, risk in enumerate(values):
                xi = xis[method][index] if method in xis else None
                yield {"part": "time", "t": (index + 0.5) / self.bins, "method": method, "xi": xi, "risk": risk}

    def _generation_rows(
        self, fields: dict[str, VelocityField], sampler: DataSampler, key: keys.Key
    ) -> Iterator[StudyPoint]:
        """Sample every method's field from the same noise, and yield the distances of its samples from real points."""
        noise, real = _draw_noise_and_data(sampler, self.generated, (*key, "generation"))
        for method, field in fields.items():
            points = sample_euler(field, noise, self.nfe)
            yield {"part": "generation", "method": method, **_measure_distances(points, real)}


def _mix_fields(
    teacher: VelocityField, student: VelocityField, xis: dict[str, list[float]]
) -> dict[str, VelocityField]:
    """Return each method's field teacher + ξ(t)·(student − teacher), from its ξ for each time bin."""
    endpoints = {"teacher": teacher, "pd": student}
    return {
        name: WeightedSum(mix_weights({"teacher": [1.0]}, {"pd": [1.0]}, xi), endpoints) for name, xi in xis.items()
    }
