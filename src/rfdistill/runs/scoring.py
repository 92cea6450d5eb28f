"""Computing the rows of results.json: every method, under every sampling and feature extractor, on fresh noise."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.evaluation.energy import TEST_DRAWS, estimate_scores, score_conditions
from rfdistill.evaluation.evaluator import PREVIEW_IMAGES, SampleFeatures, SampleRequest
from rfdistill.evaluation.uncertainty import Estimate, EstimateRecord
from rfdistill.evaluation.user_metric import Metric, identify_metric, run_metric
from rfdistill.flow.fields import CachedField, CallCounter, WeightedSum
from rfdistill.flow.sampling import Sampling
from rfdistill.mixing.moments import measure_risks
from rfdistill.models.fingerprint import take_fingerprint
from rfdistill.models.network import Network
from rfdistill.results.methods import BEST_SAMPLER, ORIGINAL, Method
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import ENERGY, METRIC, Row
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig
from rfdistill.storage import atomic
from rfdistill.storage.formats import json_digest

log = logging.getLogger(__name__)

RISK_STAGE = "risk"  # the stage that holds each method's test risk


class StoredScore(StoredRecord):
    """The stored scores of one method's samples in one extractor's features, with each image's influence on FD.

    Records written before the fields with a default existed lack them.
    """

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
    energy: EstimateRecord | None = None  # by class
    paired: EstimateRecord | None = None  # the FD, where samples share their conditions with the reference

    @cached_property
    def estimate(self) -> Estimate:
        """The FD as an `Estimate`. Its total standard error is NaN if the reference's influence was not stored."""
        parts = self.influence, self.reference_influence or [torch.nan] * 2
        return Estimate(self.fd, *(torch.tensor(part, dtype=torch.float64) for part in parts))


@dataclass
class Scorer:
    """Samples each of a run's methods, scores the samples against the reference images, and builds the result rows.

    Scores are stored under a method's mixing weights and not its name, so a method that equals another is sampled once.
    `further_features` names, by method, extractors that score the same samples but give no rows.
    """

    methods: list[Method]
    reference_set: ReferenceSet
    networks: NetworkStore
    streams: DataStreams
    further_features: Mapping[str, list[str]] = field(default_factory=dict)
    metric: Metric | None = None

    def load_networks(self, method: Method, precision: PrecisionConfig = FLOAT32) -> dict[str, Network]:
        """Load the networks that `method` uses, by name. No others need be on the device meanwhile."""
        return {name: self.networks.load(name).with_precision(precision) for name in method.weights}

    def score_rows(self, samplings: list[Sampling], scale: float, risk_points: int | None) -> list[Row]:
        """Score every method under each of `samplings`, and return a row for each of those and each feature extractor.

        A method keeps the sampler and start that it was made for, unless the user has set them. Test risks are measured
        on about `risk_points` interpolants, if any. `scale` is the teacher's, and is only recorded.
        """
        directory = self.networks.directory
        risks = directory.load_stage(RISK_STAGE, dict[str, float]) or {}
        if risk_points:
            risks = directory.run_stage(RISK_STAGE, dict[str, float], partial(self._measure_test_risks, risk_points))
        floors = {floor.features: floor.fd for floor in self.reference_set.floors}
        settings, rows = self.reference_set.settings, []
        freedoms = {"is_sampler_free": settings.sampler is None, "is_start_free": settings.start is None}
        for requested in sorted(samplings, key=lambda sampling: sampling.nfe):
            resolved = {method.name: method.resolve_sampling(requested, **freedoms) for method in self.methods}
            scores = {method.name: self.score_method(method, resolved[method.name]) for method in self.methods}
            further = {method.name: self._score_further(method, resolved[method.name]) for method in self.methods}
            for features in self.reference_set.features:
                by_method = {name: by_features[features] for name, by_features in scores.items()}
                for method in self.methods:
                    sampling, others = resolved[method.name], further[method.name]
                    if energy := by_method[method.name].energy:
                        others = others | {ENERGY: Estimate.from_record(energy)}
                    row = Row(
                        method=method.name,
                        scale=scale,
                        xi=method.xi,
                        **sampling.to_record(),
                        network_calls=by_method[method.name].network_calls or sampling.nfe * len(method.weights),
                        risk=risks.get(method.name),
                        **_build_score_columns(method.name, by_method),
                        **_to_columns(others),
                        fd_floor=floors[features],
                        **self.reference_set.row_fields(features),
                    )
                    rows.append(row)
        return rows

    def load_previews(self, rows: dict[str, Row]) -> dict[str, Tensor]:
        """Return the first samples of each method's row in `rows`, from the same noise, and some real images."""
        previews = {
            method.name: self.load_samples(method.name, rows[method.name].sampling)[:PREVIEW_IMAGES]
            for method in self.methods
        }
        return previews | {"real": self.select_real_examples(len(previews["teacher"])).read()[0]}

    def select_real_examples(self, count: int) -> ImageSet:
        """Return real examples to show beside the first `count` samples: those of their conditions, if any."""
        test = self.reference_set.splits.test
        return test[np.arange(count) % len(test)] if test.conditions else self.reference_set.floor_images(count)

    def collect_scores(self, method: Method, sampling: Sampling) -> dict[str, Estimate]:
        """Return each extractor's FD, any energy score, and minus any metric, so that lower is better for all."""
        by_features, further = self.score_method(method, sampling), self._score_further(method, sampling)
        scores = {name: Estimate.from_record(s.paired) if s.paired else s.estimate for name, s in by_features.items()}
        if by_class := by_features[self.reference_set.features[0]].energy:
            scores[ENERGY] = Estimate.from_record(by_class)
        return scores | {name: -s if name == METRIC else s for name, s in further.items() if name in (ENERGY, METRIC)}

    def _score_further(self, method: Method, sampling: Sampling) -> dict[str, Estimate]:
        """Return the scores that need no feature extractor: those of the test examples' conditions, and the user's."""
        evaluator, directory = self.reference_set.evaluator, self.networks.directory
        count = min(self.reference_set.samples // 2, len(self.streams.splits.test))
        key, records = [method.weights, _sampling_key(sampling)], {}

        def score_own_conditions() -> dict[str, EstimateRecord]:
            request = self._request(method, "test conditions", count, sampling)
            scores = score_conditions(evaluator, self._load_field(method, request), request, TEST_DRAWS)
            return {name: estimate.to_record() for name, estimate in scores.items()}

        def run_own_metric() -> dict[str, EstimateRecord]:
            assert self.metric is not None
            log.info("Running eval.metric on %s", method.name)
            mixture = WeightedSum(method.weights, self.load_networks(method))
            run = partial(run_metric, self.metric, mixture, sampling, (self.streams.seed, "test"), evaluator.device)
            return ranks.run_on_rank_zero(lambda: {METRIC: run()[0].to_record()})

        if evaluator.energy_features:
            stage = f"energy/{json_digest([*key, count])}"
            records = directory.run_stage(stage, dict[str, EstimateRecord], score_own_conditions)
        if self.metric:
            stage = f"metric/{json_digest([*key, identify_metric(self.metric)])}"
            records |= directory.run_stage(stage, dict[str, EstimateRecord], run_own_metric)
        return {name: Estimate.from_record(record) for name, record in records.items()}

    def _request(self, method: Method, name: str, count: int, sampling: Sampling) -> SampleRequest:
        """Return the request for `count` samples of `method` from the noise `name`."""
        request = self.streams.sample_request(name, count, sampling)
        return request_original(request, self.networks, self.streams) if method.name == ORIGINAL else request

    def _choose_precision(self, request: SampleRequest) -> PrecisionConfig:
        """Return the precision to sample at. An adaptive sampler would mistake rounding for integration error."""
        sampling = request.sampling
        return FLOAT32 if sampling.adaptive else self.networks.choose_precision(request.count * sampling.calls)

    def _load_field(self, method: Method, request: SampleRequest) -> WeightedSum:
        """Load the field of `method`, at the precision that suits `request`."""
        return WeightedSum(method.weights, self.load_networks(method, self._choose_precision(request)))

    def load_samples(self, name: str, sampling: Sampling) -> Tensor:
        """Load the uint8 samples that were saved when the method `name` was scored under `sampling`."""
        method = next(method for method in self.methods if method.name == name)
        return torch.load(self._preview_path(method, sampling), weights_only=True)

    def _measure_test_risks(self, points: int) -> dict[str, float]:
        """Return each method's risk on about `points` test interpolants. Each network runs once a batch."""
        risks: dict[str, float] = {}

        def measure_with_networks_of(widest: Method) -> dict[str, float]:
            """Measure every method that is left and needs no other networks than `widest` does."""
            shared = {name: CachedField(network) for name, network in self.load_networks(widest).items()}
            methods = [
                other for other in self.methods if other.name not in risks and other.weights.keys() <= shared.keys()
            ]
            fields = {other.name: WeightedSum(other.weights, shared) for other in methods}
            return measure_risks(fields, self.streams.evaluation_pass("test", points))

        for method in sorted(self.methods, key=lambda method: -len(method.weights)):
            if method.name not in risks:
                risks |= measure_with_networks_of(method)
        return risks

    def _preview_path(self, method: Method, sampling: Sampling) -> Path:
        """Return the file that holds the first samples of `method` under `sampling`."""
        digest = json_digest([method.weights, _sampling_key(sampling)])
        return self.networks.directory.stage_path(f"previews/{digest}", "pt")

    def score_method(self, method: Method, sampling: Sampling) -> dict[str, StoredScore]:
        """Return the scores of `method` under `sampling`, by feature extractor, computing those not yet stored.

        One pass of sampling serves all the extractors that lack a score.
        """
        reference_set, directory = self.reference_set, self.networks.directory
        samples_key = [method.weights, _sampling_key(sampling), reference_set.samples]
        stages = {
            name: f"scores/{json_digest([*samples_key, name, reference_set.stage_key(name)])}"
            for name in (*reference_set.features, *self.further_features.get(method.name, ()))
        }
        missing = [name for name, stage in stages.items() if not directory.has_file(directory.stage_path(stage))]

        @cache
        def generate() -> SampleFeatures:
            """Sample the method once, save its first images, and return the features that still lack a score."""
            request = self._request(method, "test", reference_set.samples, sampling)
            log.info("Sampling %s: %d samples at %s", method.name, request.count, sampling)
            mixture, evaluator = self._load_field(method, request), reference_set.evaluator
            samples = evaluator.sample_and_extract(mixture, request, missing)
            if not samples.calls:  # they came from the cache
                counter, one = CallCounter(mixture), self.streams.sample_request("test", 1, sampling)
                list(evaluator.iter_samples(counter, one))
                samples = replace(samples, calls=sum(ranks.all_gather(counter.total_calls)))
            if not directory.has_file(preview := self._preview_path(method, sampling)):
                ranks.run_on_rank_zero(lambda: atomic.write_tensors(preview, samples.preview))
            return samples

        def score(name: str) -> StoredScore:
            """Score the method's samples under the extractor `name`. All ranks sample, and rank 0 scores."""
            samples, reference = generate(), reference_set.load_features(name)
            request = self.streams.sample_request("test", reference_set.samples, sampling)
            is_paired = request.examples and reference_set.settings.against == "test"
            period, evaluator = len(self.streams.splits.test) if is_paired else None, reference_set.evaluator
            further = estimate_scores(
                evaluator, name, samples.features[name], request.class_labels, reference_set.images, period
            )
            estimate = further.pop("fd")

            def compute_metrics() -> StoredScore:
                """Return those scores with the samples' KID, precision and recall."""
                records = {key: score.to_record() for key, score in further.items()}
                return StoredScore(
                    fd=estimate.value,
                    **reference.compute_kid_precision_recall(
                        samples.features[name], reference_set.settings.kid_subsets
                    ),
                    accuracy=samples.accuracy,
                    confidence=samples.confidence,
                    dtype=self._choose_precision(request).dtype_name,
                    energy=records.get(ENERGY),
                    paired=records.get("paired"),
                    network_calls=samples.calls,
                    influence=estimate.samples.tolist(),
                    reference_influence=estimate.reference.tolist(),
                )

            return ranks.run_on_rank_zero(compute_metrics)

        return {name: directory.run_stage(stage, StoredScore, partial(score, name)) for name, stage in stages.items()}


def request_original(request: SampleRequest, networks: NetworkStore, streams: DataStreams) -> SampleRequest:
    """Return `request` for the teacher's samples, marked so that they are drawn once for all runs with one cache."""
    labels = None if request.class_labels is None else request.class_labels.tolist()
    given = request.examples.digest if request.examples else labels
    teacher = networks.load("teacher")
    output = take_fingerprint(teacher, streams.splits.train.shape)  # the weights do not tell of the class's code
    answer = ranks.run_on_rank_zero(lambda: [f"{value:.3g}" for value in output[:16]])
    return replace(request, source=json_digest([teacher.digest, answer, given, str(networks.dtype)]))


def _sampling_key(sampling: Sampling) -> object:
    """Return what stands for `sampling` in the names of stored scores and previews.

    Plain Euler steps go by their number alone, so that what was stored before the other settings existed is still
    found.
    """
    return sampling.nfe if sampling == Sampling(sampling.nfe) else tuple(sampling.digest_fields().values())


def _to_columns(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    """Return a column for each of the `estimates`, and one for its standard error."""
    return {name: e.value for name, e in estimates.items()} | {
        f"{name}_stderr": e.stderr for name, e in estimates.items()
    }


def _build_score_columns(method: str, scores: dict[str, StoredScore]) -> dict[str, Any]:
    """Return the score columns of `method`'s row, from the stored `scores` of all methods.

    Those are its metrics, its FD minus the teacher's and the best sampler's, and the standard errors of these FDs.
    """
    score = scores[method]

    def compare(other: StoredScore | None) -> tuple[float | None, float | None]:
        """Return this method's FD minus `other`'s, and the total standard error of that. What is unknown is None."""
        if other is None:
            return None, None
        if not (score.reference_influence and other.reference_influence):
            return score.fd - other.fd, None
        return score.fd - other.fd, (score.estimate - other.estimate).stderr

    fd_change, fd_change_total_stderr = compare(scores["teacher"])
    fd_vs_best, fd_vs_best_stderr = compare(scores.get(BEST_SAMPLER))
    paired_influence = score.estimate.samples - scores["teacher"].estimate.samples
    return {
        **score.model_dump(exclude={"influence", "reference_influence", "network_calls", "energy", "paired"}),
        "fd_stderr": score.estimate.noise_stderr,
        "fd_change": fd_change,
        "fd_change_stderr": Estimate(0.0, paired_influence, paired_influence).noise_stderr,
        "fd_total_stderr": score.estimate.stderr if score.reference_influence else None,
        "fd_change_total_stderr": fd_change_total_stderr,
        "fd_vs_best": fd_vs_best,
        "fd_vs_best_stderr": fd_vs_best_stderr,
    }
