"""Scoring models on validation data: one half steers the search, and the other confirms its result."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from statistics import geometric_mean

import torch

from rfdistill.data.images import ImageSet
from rfdistill.data.space import makes_images
from rfdistill.evaluation.energy import estimate_scores, score_conditions
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.evaluation.uncertainty import Estimate, EstimateRecord
from rfdistill.evaluation.user_metric import Metric, run_metric
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.decisions import Rules, Scores
from rfdistill.models.lora import merge_adapter
from rfdistill.results.details import Confirmation, Contrast, SearchTrial
from rfdistill.results.methods import ORIGINAL
from rfdistill.results.rows import ENERGY, METRIC, SLICED
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.stages.ledger import Ledger
from rfdistill.stages.model import Model
from rfdistill.storage import atomic
from rfdistill.storage.formats import json_digest
from rfdistill.tracking.tracker import Tracker

log = logging.getLogger(__name__)

SEARCH, CONFIRM = "search", "confirm"  # the halves of the validation examples, each with noise and seeds of its own
WHOLE = "validation"  # both together, on which a model meets the original
_DRAWS = 4  # for each condition
_MAX_FINALISTS = 3
_FEW = 4  # with more features than this for each sample, FD is mostly bias


@dataclass
class Comparison:
    """Scores models, once each, and says which of two is better.

    `validation` has the real examples as the judges take them, and `train` those that give the floor. `samples` is how
    many are drawn for each half. The `independent` judges must see a gain by themselves. `trials` lists what the search
    has scored, and `tested` each candidate of a confirmation, with its result. `visited` has the conditions that
    the metric asked for in each trial.
    """

    evaluator: Evaluator
    streams: DataStreams
    ledger: Ledger
    train: ImageSet
    validation: ImageSet
    judges: Sequence[str]
    samples: dict[str, int]
    independent: Sequence[str] = ()
    metric: Metric | None = None
    metric_margin: float | None = None
    tracker: Tracker = field(default_factory=Tracker)
    trials: list[SearchTrial] = field(default_factory=list)
    tested: list[tuple[Model, Confirmation]] = field(default_factory=list)
    visited: list[Conditions] = field(default_factory=list)
    _scores: dict[str, Scores] = field(default_factory=dict)
    _chances: int = 0

    @cached_property
    def halves(self) -> dict[str, ImageSet]:
        """The real examples of `SEARCH`, of `CONFIRM` and of the `WHOLE`."""
        search, confirm = self.validation.halves()
        if self.streams.splits.drawn:  # each is sampled once, and what the search does not need goes to confirm
            search = search[: self.samples[SEARCH]]
            confirm = (self.validation[len(search) :] if confirm.groups is None else confirm)[: self.samples[CONFIRM]]
        return {SEARCH: search, CONFIRM: confirm, WHOLE: self.validation}

    @property
    def draws_per_sample(self) -> int:
        """What a trial draws for each of its `samples`: with conditions, as many again for the energy score."""
        return 2 if self.evaluator.energy_features else 1

    def list_features(self, half: str) -> list[str]:
        """Return the judges, and for a confirmation on images the same with noise, through which a gain must show."""
        is_noisy = half == CONFIRM and makes_images(self.evaluator.space)
        return [*self.judges, *(map(noisy_name, self.judges) if is_noisy else ())]

    def build_rules(self, half: str = SEARCH) -> Rules:
        """Return the rules for scores on `half`, without floors."""
        real = self.halves[half]
        variances = measure_variances(self.evaluator, self.judges, real)
        return Rules(variances, min(len(real), self.samples[half]), metric_margin=self.metric_margin)

    def score(self, model: Model, half: str = SEARCH) -> Scores:
        """Return the scores of `model`. A confirmation takes its weights as they would be exported."""

        def load() -> VelocityField:  # half precision could round a gain away
            return model.network if half == SEARCH else merge_adapter(model.network).round_as_exported()

        return self._score(model.name, load, model.sampling, half)

    def score_field(self, name: str, field: VelocityField, sampling: Sampling) -> float:
        """Return the one number by which the search ranks `field`, which `name` identifies. Lower is better."""
        return self.build_rules().summarize(self._score(name, lambda: field, sampling, SEARCH))

    def is_step_back(self, later: Model, earlier: Model, stderrs: float = 1.0) -> bool:
        """Return whether the search finds `later` worse than `earlier`, by more than this many standard errors."""
        before = self.score(earlier)
        return self.build_rules().is_step_back(self.score(later), before, stderrs)

    def is_progress(self, later: Model, earlier: Model, gain: float) -> bool:
        """Return whether the search finds `later` better than `earlier`, beyond noise and by this relative `gain`."""
        return self.build_rules().is_progress(self.score(later), self.score(earlier), gain)

    def contrast(self, model: Model, original: Model) -> Contrast:
        """Return how `model` compares with `original`, on all validation examples and outside the budget."""
        real, floor = self.validation, self.train[: self.samples[WHOLE]]
        references = {judge: partial(self.evaluator.load_reference, judge) for judge in self.judges}
        floors = {judge: load(real).compute_fd(load(floor).features) for judge, load in references.items()}
        rules = replace(self.build_rules(WHOLE), floors=floors)
        return rules.contrast(self.score(model, WHOLE), self.score(original, WHOLE))

    def confirm(self, candidates: Sequence[Model], baseline: Model) -> tuple[Model, Confirmation] | None:
        """Test the last few `candidates` against `baseline`, from the last back, and return the first that passes."""
        finalists = candidates[::-1][:_MAX_FINALISTS]
        self._chances += len(finalists)
        for model in finalists:
            after, before = self.score(model, CONFIRM), self.score(baseline, CONFIRM)
            is_cheaper = model.sampling.calls < baseline.sampling.calls
            result = self.build_rules(CONFIRM).confirm(after, before, self._chances, self.independent, is_cheaper)
            self.tested.append((model, result))
            further = (result.further or {}).items()
            changes = "".join(f", {name} {abs(c.before):.3g} → {abs(c.after):.3g}" for name, c in further)
            verb = "accepted" if result.accepted else "not accepted"
            log.info("On other validation data, FD is %.2f of that without training%s: %s.", result.gain, changes, verb)
            if result.accepted:
                return model, result
        return None

    def _score(self, name: str, load: Callable[[], VelocityField], sampling: Sampling, half: str) -> Scores:
        """Return the stored scores of the field `name` under `sampling`, first computing them if there are none."""
        key = f"{half}/{json_digest([name, sampling.to_record()])}"
        if key in self._scores:
            return self._scores[key]

        visits = self.ledger.directory.stage_path(f"improve/{key}-conditions", "pt")

        def run_own_metric(field: VelocityField) -> EstimateRecord:
            assert self.metric is not None
            score, asked = run_metric(self.metric, field, sampling, (self.streams.seed, half), self.evaluator.device)
            if asked and half == SEARCH:
                atomic.write_tensors(visits, asked)
            return (-score).to_record()

        compute = partial(self._compute_scores, load, sampling, half)
        records = self.ledger.track(ORIGINAL if half == WHOLE else half, key, dict[str, EstimateRecord], compute)
        if self.metric:
            run = partial(ranks.run_on_rank_zero, lambda: run_own_metric(load()))
            records[METRIC] = self.ledger.track(METRIC, f"{key}-metric", EstimateRecord, run)
            if self.ledger.directory.has_file(visits):
                self.visited.append(Conditions(torch.load(visits, weights_only=True)))
        self._scores[key] = scores = {score: Estimate.from_record(record) for score, record in records.items()}
        if half == SEARCH:
            self._log_trial(name, sampling, scores)
        return scores

    def _compute_scores(
        self, load: Callable[[], VelocityField], sampling: Sampling, half: str
    ) -> dict[str, EstimateRecord]:
        """Sample a field, and return each judge's FD and any energy score. All fields share their noise.

        Where the teacher drew the examples, that is their own noise. Most of FD's bias and error then cancels.
        """
        velocity, evaluator, real, names = load(), self.evaluator, self.halves[half], self.list_features(half)
        request = self.streams.sample_request(half, self.samples[half], sampling)
        if is_drawn := self.streams.splits.drawn and half != WHOLE:
            request = self.streams.request_again(real, sampling)
        features = evaluator.sample_and_extract(velocity, request, names).features
        scores, period = {}, len(real) if request.examples or is_drawn else None
        for name in names:
            estimates = estimate_scores(evaluator, name, features[name], request.class_labels, real, period)
            scores[name] = estimates.get("paired", estimates["fd"])
            if (
                half == SEARCH
                and not is_drawn
                and name != SLICED
                and _FEW * len(features[name]) < features[name].shape[1]
            ):
                as_many = evaluator.load_reference(name, self.train[: self.samples[half]]).features
                measure = partial(evaluator.load_reference(name, real).measure_shrinkage_bias, features[name], as_many)
                scores[name] = replace(scores[name], value=scores[name].value + ranks.run_on_rank_zero(measure))
            if ENERGY in estimates and name == names[0]:
                scores[ENERGY] = estimates[ENERGY]
        if evaluator.energy_features:
            count = min(max(self.samples[half] // (1 if half == WHOLE else _DRAWS), 2), len(real))
            request = self.streams.sample_request(f"{half} conditions", count, sampling)
            scores[ENERGY] = score_conditions(evaluator, velocity, request, _DRAWS)[ENERGY]
        return {name: estimate.to_record() for name, estimate in scores.items()}

    def _log_trial(self, name: str, sampling: Sampling, scores: Scores) -> None:
        """Print a trial's scores, add it to `trials`, and send it to the tracker."""
        values = {"fd": geometric_mean(max(scores[judge].value, 1e-12) for judge in self.judges)}
        values |= {key: sign * scores[key].value for key, sign in ((ENERGY, 1), (METRIC, -1)) if key in scores}
        log.info("  %s, %s: %s", name, sampling, ", ".join(f"{key} {value:.4g}" for key, value in values.items()))
        self.trials.append(SearchTrial(search=name, xi=None, **values))
        self.tracker.log("search", len(self.trials), values)


def measure_variances(evaluator: Evaluator, judges: Sequence[str], real: ImageSet) -> dict[str, float]:
    """Return the variance of the `real` examples by judge: in all its features, or along one line if it slices."""
    variances = {judge: evaluator.load_reference(judge, real).gaussian.covariance.diag() for judge in judges}
    return {judge: float(values.mean() if judge == SLICED else values.sum()) for judge, values in variances.items()}
