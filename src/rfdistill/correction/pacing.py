"""Fitting a run of `improve` to the hardware at hand: timing it, and reducing defaults that would take too long."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rfdistill.correction import matching, plan
from rfdistill.correction.budget import (
    Budget,
    count_ranking_passes,
    format_duration,
    measure_feature_time,
    measure_image_times,
    plan_budget,
)
from rfdistill.correction.curve import list_curve_calls
from rfdistill.correction.place_features import extract_places
from rfdistill.evaluation.condition_scores import MAX_EXAMPLES
from rfdistill.flow.sampling import Sampling
from rfdistill.models.lora import add_adapter
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.reference_set import select_reference_images
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)

TIME_LIMIT = 1800.0  # seconds: defaults that would take longer are reduced
_AIM = 0.85  # the share of the limit to reduce them to, since loading and measuring the teacher have taken time too
_MIN_SIZES = {"eval.samples": 100, "eval.reference": 500, "mixing.points": 64}
_MIN_VALIDATION_IMAGES = 400
_BUDGET_FACTOR_FOR_VALUES = 10  # on the default: a sample of few values teaches little, and costs little
_MATCHING_SHARE = 0.65  # about, of a budget


@dataclass(frozen=True)
class Workload:
    """All that decides how long the rest of an `improve` run takes.

    `image_times` holds the seconds of one forward pass, and those that the judges take for one image. `typed_keys` are
    the settings that the user typed, which are never reduced. `feature_seconds` is what matching's pretrained features
    take for one image, forward and backward.
    """

    settings: ExperimentSettings
    requested: Sampling
    corrections: list[str]
    image_times: tuple[float, float]
    reference_images: int
    validation_images: int
    typed_keys: tuple[str, ...] = ()
    feature_seconds: float = 0.0
    makes_images: bool = True

    def plan(self) -> Budget:
        """Return the budget: the user's, or the default, reduced if the whole would take longer than `TIME_LIMIT`."""
        improve = self.settings.improve
        assert improve is not None
        factor = 1 if self.makes_images or improve.budget else _BUDGET_FACTOR_FOR_VALUES
        budget = self._build_budget(factor * plan.total_passes(improve, self.requested, self.corrections))
        # The directions' cost is set by their recipes, which no budget changes.
        if improve.budget is not None or "directions" in self.corrections or self.expect_seconds(budget) <= TIME_LIMIT:
            return budget
        return self._reduce_to_fit(budget)

    def expect_seconds(self, budget: Budget) -> float:
        """Return how long the corrections, the control, the scoring and the curve should take under `budget`."""
        settings = apply_reductions(self.settings, budget.reduced or {})
        improve, samples, (pass_seconds, judge_seconds) = settings.improve, settings.eval.samples, self.image_times
        assert improve is not None
        rows = 4 if improve.control else 3
        passes = rows * samples * self.requested.calls + (rows - 1) * settings.mixing.points
        if settings.data.conditions:
            passes += rows * 2 * min(samples, MAX_EXAMPLES) * self.requested.calls
        if improve.control:
            passes += budget.passes
        # The reference, two rows and half of the validation images are seen with noise too.
        images = (rows + 3) * samples + 2 * min(settings.eval.reference or self.reference_images, self.reference_images)
        images += 3 * (budget.validation_images or self.validation_images) // 2
        for calls in list_curve_calls(improve, self.requested):
            curve_samples = 2 * samples + budget.finalists * budget.search_samples
            passes += curve_samples * calls + budget.paths * count_ranking_passes(calls)
            images += curve_samples
        return budget.seconds + passes * pass_seconds + images * judge_seconds

    def _build_budget(self, passes: int, **fields: Any) -> Budget:
        """Return a budget of `passes`, or of the user's time, with the corrections that it pays for."""
        assert self.settings.improve is not None
        budget = plan_budget(self.settings.improve, self.requested.calls, passes, self.image_times)
        names = plan.drop_unaffordable(self.settings.improve, budget, self.requested, self.corrections)
        if "matching" in names:
            images_per_pass = _MATCHING_SHARE / matching.step_passes(self.requested, 1, with_own_features=False)
            times = self.image_times[0] + images_per_pass * self.feature_seconds, self.image_times[1]
            budget = plan_budget(self.settings.improve, self.requested.calls, passes, times)
        return budget.model_copy(update={"corrections": names, **fields})

    def _reduce_to_fit(self, default: Budget) -> Budget:
        """Return the largest share of the `default` budget and sizes that fits the time.

        Scoring that the user asked for may fill that time alone, so the corrections always get a third of it.
        """
        improve, share = self.settings.improve, 1.0
        assert improve is not None
        while True:
            budget = self._scale(default, share)
            smaller = self._scale(default, share := 0.95 * share)
            fits = self.expect_seconds(budget) <= _AIM * TIME_LIMIT or smaller.seconds < TIME_LIMIT / 3
            if fits or smaller.passes < plan.minimum_passes(
                improve, smaller, self.requested, smaller.corrections or []
            ):
                return budget

    def _scale(self, default: Budget, share: float) -> Budget:
        """Return `share` of the `default` budget, with the sizes of the scoring reduced by its square, to a floor.

        Scoring gives way first: `evaluate` can add to it later, and the model is what the user keeps.
        """
        evaluation, scoring_share = self.settings.eval, share**2
        sizes = {
            "eval.samples": evaluation.samples,
            "eval.reference": min(evaluation.reference or self.reference_images, self.reference_images),
            "mixing.points": self.settings.mixing.points,
        }
        scaled = {key: max(_round_off(scoring_share * size), _MIN_SIZES[key]) for key, size in sizes.items()}
        reduced = {key: size for key, size in scaled.items() if size < sizes[key]}
        # A typed group, as eval=published, counts for all its keys.
        typed = tuple(f"{key}." for key in self.typed_keys)
        validation_images = max(_round_off(scoring_share * self.validation_images), _MIN_VALIDATION_IMAGES)
        return self._build_budget(
            min(_round_off(share * default.passes), default.passes),
            reduced={key: value for key, value in reduced.items() if not f"{key}.".startswith(typed)},
            validation_images=min(validation_images, self.validation_images),
        )


def apply_reductions(settings: ExperimentSettings, reduced: Mapping[str, Any]) -> ExperimentSettings:
    """Return a copy of `settings` with the values in `reduced`, whose keys are like "eval.samples"."""
    for key, value in reduced.items():
        section, name = key.split(".")
        changed: dict[str, Any] = {section: replace(getattr(settings, section), **{name: value})}
        settings = replace(settings, **changed)
    return settings


def load_or_measure_budget(run: Run, names: list[str]) -> Budget:
    """Return the run's budget for the corrections `names`. The first start times the teacher, and stores the result.

    So a budget that depends on the hardware means the same passes after a restart, wherever that runs.
    """
    settings, requested, splits = run.settings.improve, run.inputs.samplings[0], run.inputs.splits
    assert settings is not None

    def measure() -> Budget:
        """Time the teacher and the judges on one batch, then plan the budget and check that it is enough."""
        teacher = run.networks.load("teacher").with_precision(run.networks.choose_precision(0))
        stream = run.streams.training_stream("pace", batch_size=settings.batch_size)
        batch = stream.batch(0).split(run.settings.trainer.accumulate)[0].to(run.device)
        times = measure_image_times(add_adapter(teacher, settings.lora), batch, run.evaluator, run.inputs.features)
        features = [partial(extract_places, maps, run.evaluator.space) for maps in run.inputs.matched.values() if maps]
        feature_seconds = measure_feature_time(features, batch.x)
        workload = Workload(
            settings=run.settings,
            requested=requested,
            corrections=names,
            image_times=ranks.run_on_rank_zero(lambda: times),
            reference_images=len(select_reference_images(splits, run.settings.eval)),
            validation_images=len(splits.validation),
            makes_images=splits.train.holds_images,
            typed_keys=run.typed_keys,
            feature_seconds=ranks.run_on_rank_zero(lambda: feature_seconds),
        )
        budget = workload.plan()
        plan.check_budget(settings, budget, requested, names)
        log.info("The rest of this command should take %s in all.", format_duration(workload.expect_seconds(budget)))
        return budget

    return run.directory.run_stage("budget", Budget, measure)


def _round_off(value: float) -> int:
    """Return `value` to two significant digits."""
    return int(float(f"{value:.2g}"))
