"""Studies in the plane, with nonlinear velocities and sampled clouds."""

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
from rfdistill.linear.studies.base import Study, StudyPoint, coefficients_by_method, fit_ridge_path, path_rows
from rfdistill.mixing.quadratic import clip_xi, pool_quadratics
from rfdistill.settings.checks import check_at_least, check_one_of

_CLOUD_POINTS = 600
_MMD_POINTS = 1000  # its cost is quadratic


def _noise_and_data(sampler: DataSampler, count: int, key: keys.Key) -> tuple[Tensor, Tensor]:
    random = keys.make_generator(key)
    return normal(count, 2, random), sampler(count, random)


def _distances(points: Tensor, real: Tensor) -> StudyPoint:
    return {
        "sliced_w2": distances.sliced_w2_squared(points, real),
        "mmd": distances.mmd_squared(points[:_MMD_POINTS], real[:_MMD_POINTS]),
    }


@dataclass
class MixtureStudy(Study):
    offset: float
    width: float
    samples: int
    test_samples: int
    generated: int
    nfe: list[int]

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        target = GaussianMixture.square(self.offset, self.width)
        features = mixture_oracle(target)
        path = fit_ridge_path(target.sample, features, self.samples, (seed, "train"))
        test = draw_interpolants(target.sample, self.test_samples, (seed, "test"))
        truth = Statistics.of(features(test.x, test.t), target(test.x, test.t))  # against v*: the excess risk
        yield from path_rows(path, truth, self.lams)

        teacher, direction = path.coefficients(self.lam)
        xis = coefficients_by_method(path, self.lam, truth.quadratic(teacher, direction))
        noise, real = _noise_and_data(target.sample, self.generated, (seed, "generation"))
        yield {"part": "cloud", "method": "real", "points": real[:_CLOUD_POINTS].tolist()}
        for method in ("teacher", "pd", "sd_oracle", "sd_gcv"):
            for nfe in self.nfe:
                points = sample_euler(LinearField(features, teacher + xis[method] * direction), noise, nfe)
                yield {
                    "part": "generation",
                    "method": method,
                    "nfe": nfe,
                    **_distances(points, real),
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
    """ξ and ξ(t) come from validation data; risks are those of other, test, data."""

    targets: list[str]
    features: int
    bandwidth: float
    samples: int
    held_out: int
    bins: int
    generated: int
    nfe: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_least("study.held_out", self.held_out, self.bins)
        for name in self.targets:
            check_one_of("study.targets", name, _TARGETS)

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        for name in self.targets:
            yield from ({"target": name, **row} for row in self._target_rows(_TARGETS[name], (seed, name)))

    def _by_time(self, sampler: DataSampler, features: FeatureMap, key: keys.Key) -> list[Statistics]:
        """Equally many points in each time bin."""
        slices = []
        for index in range(self.bins):
            random, count = keys.make_generator((*key, index)), self.held_out // self.bins
            t = (index + torch.rand(count, generator=random, dtype=torch.float64)) / self.bins
            batch = Interpolant.from_endpoints(normal(count, 2, random), sampler(count, random), t)
            slices.append(Statistics.of(features(batch.x, batch.t), batch.u))
        return slices

    def _target_rows(self, sampler: DataSampler, key: keys.Key) -> Iterator[StudyPoint]:
        features = random_features(2, self.features, self.bandwidth, (*key, "features"))
        train = draw_interpolants(sampler, self.samples, (*key, "train"))
        phi = features(train.x, train.t)
        path = RidgePath.from_data(phi, train.u)
        validation, test = (self._by_time(sampler, features, (*key, split)) for split in ("validation", "test"))
        for lam in self.lams:
            teacher, direction = path.coefficients(lam)
            chosen, tested = ([part.quadratic(teacher, direction) for part in split] for split in (validation, test))
            uniform = {
                "teacher": 0.0,
                "pd": 1.0,
                "sd_clipped": clip_xi(pool_quadratics(chosen).xi),
                "sd": pool_quadratics(chosen).xi,
            }
            xis = {name: [xi] * self.bins for name, xi in uniform.items()} | {"sd_time": [q.xi for q in chosen]}
            risks = {name: [q.at(xi) for q, xi in zip(tested, values, strict=True)] for name, values in xis.items()}

            own_xi = phi.new_tensor(xis["sd_time"])[time_bin(train.t, self.bins), None]
            refit = RidgePath.from_data(phi, torch.lerp(train.u, phi @ teacher, own_xi)).coefficients(lam)[0]
            risks["sd_refit"] = [part.risk(refit) for part in test]
            for method, values in risks.items():
                yield {"part": "path", "lam": lam, "method": method, "risk": sum(values) / self.bins}
            if lam == self.lam:
                yield from self._time_rows(risks, xis)
                fields = _mixtures(LinearField(features, teacher), LinearField(features, teacher + direction), xis)
                yield from self._generation_rows(fields | {"sd_refit": LinearField(features, refit)}, sampler, key)

    def _time_rows(self, risks: dict[str, list[float]], xis: dict[str, list[float]]) -> Iterator[StudyPoint]:
        for method, values in risks.items():
            for index, risk in enumerate(values):
                xi = xis[method][index] if method in xis else None
                yield {"part": "time", "t": (index + 0.5) / self.bins, "method": method, "xi": xi, "risk": risk}

    def _generation_rows(
        self, fields: dict[str, VelocityField], sampler: DataSampler, key: keys.Key
    ) -> Iterator[StudyPoint]:
        noise, real = _noise_and_data(sampler, self.generated, (*key, "generation"))
        for method, field in fields.items():
            yield {"part": "generation", "method": method, **_distances(sample_euler(field, noise, self.nfe), real)}


def _mixtures(teacher: VelocityField, pd: VelocityField, xis: dict[str, list[float]]) -> dict[str, VelocityField]:
    ends = {"teacher": teacher, "pd": pd}
    return {name: WeightedSum(mix_weights({"teacher": [1.0]}, {"pd": [1.0]}, xi), ends) for name, xi in xis.items()}
