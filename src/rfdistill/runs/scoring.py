"""The rows of results.json: every method in every sampling and every feature space, on fresh noise."""

import logging
from dataclasses import asdict, astuple, dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.evaluation.evaluator import PREVIEW_IMAGES, SampleFeatures
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.fields import CachedField, WeightedSum
from rfdistill.flow.sampling import Sampling
from rfdistill.mixing.moments import measure_risks
from rfdistill.models.network import Network
from rfdistill.results.methods import BEST_SAMPLER, Method
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import Row
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import FLOAT32
from rfdistill.storage import atomic
from rfdistill.storage.formats import json_digest

log = logging.getLogger(__name__)

RISK_STAGE = "risk"  # the stage that holds each method's test risk


class StoredScore(StoredRecord):
    """A stored score, with each image's influence on FD. Format version 1 lacks the fields that have a default."""

    fd: float
    kid: float
    precision: float
    recall: float
    accuracy: float | None
    confidence: float | None
    dtype: str
    influence: list[float]
    reference_influence: list[float] | None = None
    network_calls: int | None = None

    @cached_property
    def estimate(self) -> Estimate:
        parts = self.influence, self.reference_influence or [torch.nan] * 2
        return Estimate(self.fd, *(torch.tensor(part, dtype=torch.float64) for part in parts))


@dataclass
class Scorer:
    """Scores are kept under the weights that made them, so a method that equals another is sampled once."""

    methods: list[Method]
    reference_set: ReferenceSet
    networks: NetworkStore
    streams: DataStreams

    @cached_property
    def loaded_networks(self) -> dict[str, Network]:
        return {name: self.networks.load(name) for name in sorted({n for m in self.methods for n in m.weights})}

    def score_rows(self, samplings: list[Sampling], free: bool, scale: float, points: int) -> list[Row]:
        """If the sampler is `free`, a method that was made for one keeps it. Risks come from `points` interpolants."""
        risk = self.networks.directory.run_stage(RISK_STAGE, dict[str, float], partial(self._risks, points))
        floors, rows = {floor.features: floor.fd for floor in self.reference_set.floors}, []
        for asked in sorted(samplings, key=lambda sampling: sampling.nfe):
            used = {method.name: method.resolve_sampling(asked, free) for method in self.methods}
            scores = {method.name: self.score_method(method, used[method.name]) for method in self.methods}
            rows += [
                Row(
                    method=method.name,
                    scale=scale,
                    xi=method.xi,
                    **asdict(sampling := used[method.name]),
                    network_calls=scores[method.name][name].network_calls or sampling.nfe * len(method.weights),
                    risk=risk[method.name],
                    **_compared(method.name, {other: by_features[name] for other, by_features in scores.items()}),
                    fd_floor=floors[name],
                    **self.reference_set.row_fields(name),
                )
                for name in self.reference_set.features
                for method in self.methods
            ]
        return rows

    def load_previews(self, shown: dict[str, Row]) -> dict[str, Tensor]:
        """The first images of each method's row in `shown`, from the same noise, then some real ones."""
        previews = {m.name: self.load_samples(m.name, shown[m.name].sampling)[:PREVIEW_IMAGES] for m in self.methods}
        return previews | {"real": self.reference_set.floor_images(len(previews["teacher"])).read()[0]}

    def load_samples(self, name: str, sampling: Sampling) -> Tensor:
        """Those that were kept of a method that has been scored."""
        method = next(method for method in self.methods if method.name == name)
        return torch.load(self._preview_file(method, sampling), weights_only=True)

    def _risks(self, points: int) -> dict[str, float]:
        shared = {name: CachedField(network) for name, network in self.loaded_networks.items()}
        fields = {method.name: WeightedSum(method.weights, shared) for method in self.methods}
        return measure_risks(fields, self.streams.evaluation_pass("test", points))

    def _preview_file(self, method: Method, sampling: Sampling) -> Path:
        return self.networks.directory.stage_file(f"previews/{json_digest([method.weights, _key(sampling)])}", "pt")

    def score_method(self, method: Method, sampling: Sampling) -> dict[str, StoredScore]:
        """By features. One pass of sampling serves all the extractors that lack a score."""
        yardstick, directory = self.reference_set, self.networks.directory
        stages = {
            name: f"scores/{json_digest([method.weights, _key(sampling), yardstick.samples, name, yardstick.stage_key(name)])}"
            for name in yardstick.features
        }
        missing = [name for name, stage in stages.items() if not directory.has_file(directory.stage_file(stage))]
        draw = self.streams.sample_request("test", yardstick.samples, sampling)
        # An adaptive sampler would take rounding for error.
        speed = (
            FLOAT32 if sampling.adaptive or not missing else self.networks.choose_precision(draw.count * sampling.calls)
        )

        @cache
        def generated() -> SampleFeatures:
            log.info("Sampling %s: %d images at %s", method.name, draw.count, sampling)
            field = WeightedSum(
                method.weights, {name: network.with_precision(speed) for name, network in self.loaded_networks.items()}
            )
            made = yardstick.evaluator.sample_and_extract(field, draw, missing)
            if not directory.has_file(preview := self._preview_file(method, sampling)):
                ranks.run_on_rank_zero(lambda: atomic.write_tensors(preview, made.preview))
            return made

        def score(name: str) -> StoredScore:
            made, reference = generated(), yardstick.load_features(name)

            def measure() -> StoredScore:
                estimate = reference.estimate_fd(made.features[name], draw.labels)
                return StoredScore(
                    fd=estimate.value,
                    **reference.compute_kid_precision_recall(made.features[name], yardstick.settings.kid_subsets),
                    accuracy=made.accuracy,
                    confidence=made.confidence,
                    dtype=speed.dtype_name,
                    network_calls=made.calls,
                    influence=estimate.samples.tolist(),
                    reference_influence=estimate.reference.tolist(),
                )

            return ranks.run_on_rank_zero(measure)

        return {name: directory.run_stage(stage, StoredScore, partial(score, name)) for name, stage in stages.items()}


def _key(sampling: Sampling) -> object:
    """Plain Euler steps go by their number, as in format version 1."""
    return sampling.nfe if sampling == Sampling(sampling.nfe) else astuple(sampling)


def _compared(method: str, scores: dict[str, StoredScore]) -> dict[str, Any]:
    """A stored score, with its influence values turned into standard errors."""
    own = scores[method]

    def change(other: StoredScore | None) -> tuple[float | None, float | None]:
        known = other and own.reference_influence and other.reference_influence
        return other and own.fd - other.fd, (own.estimate - other.estimate).stderr if other and known else None  # type: ignore[return-value]

    teacher, best = change(scores["teacher"]), change(scores.get(BEST_SAMPLER))
    noise = own.estimate.samples - scores["teacher"].estimate.samples
    return {
        **own.model_dump(exclude={"influence", "reference_influence", "network_calls"}),
        "fd_stderr": own.estimate.noise_stderr,
        "fd_change": teacher[0],
        "fd_change_stderr": Estimate(0.0, noise, noise).noise_stderr,
        "fd_total_stderr": own.estimate.stderr if own.reference_influence else None,
        "fd_change_total_stderr": teacher[1],
        "fd_vs_best": best[0],
        "fd_vs_best_stderr": best[1],
    }
