"""The budget of `improve`: the sample sizes that follow from it, and the time that the command takes here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rfdistill.errors import require
from rfdistill.evaluation.energy import TEST_DRAWS
from rfdistill.improvement.samplers import RANKED_SAMPLERS
from rfdistill.results.record import StoredRecord
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.improve import TIME_LIMIT, ImproveSettings

_AIM = 0.85  # the share of that limit to plan for, since loading and measuring the teacher have taken time too
_SCORING_SHARE = 1 / 3  # of that time, beyond which the sizes of the final scoring are reduced
_MIN_SIZES = {"eval.samples": 100, "eval.reference": 500}
_MIN_VALIDATION_EXAMPLES = 400
OLD_LOOP_SAMPLES = 32  # or as many as the calls of a row buy. They show a model that is plainly worse there
_REPORT_SECONDS = 4.0  # to draw the figures and write the export


class Speed(StoredRecord):
    """The seconds that one sample takes here, for one network call and for all the judges."""

    call: float
    judges: float


class Budget(StoredRecord):
    """What the search may spend, as a `limit` in the `unit` "passes" or "seconds", and the sizes that follow.

    A trial of the search draws `search_samples`, and each side of the confirmation `confirm_samples`. Samplers are
    ranked on `paths` noises, and `finalists` of them are scored. Stages fit statistics to `fitted_examples`.

    Where no budget `is_set` and the scoring would take too long, `reduced` has the settings that were lowered, by
    dotted key, and only the first `validation_examples` are used.
    """

    unit: str
    limit: float
    is_set: bool
    speed: Speed
    search_samples: int
    confirm_samples: int
    paths: int
    finalists: int
    fitted_examples: int
    reduced: dict[str, Any] | None = None
    validation_examples: int | None = None


def price_sample(unit: str, speed: Speed, calls: float) -> float:
    """Return what drawing and judging one sample of this many network `calls` costs, in `unit`."""
    return calls if unit == "passes" else calls * speed.call + speed.judges


def divide_budget(
    settings: ImproveSettings, unit: str, limit: float, speed: Speed, calls: int, real: int, is_drawn: bool = False
) -> Budget:
    """Return a budget of `limit`, where a trial's sample takes `calls`, and there are `real` validation examples.

    If the teacher has drawn those, each gives one sample, and the confirmation takes more of them.
    Raise `UserError` if the user has set one that comparing models would take the most of.
    """

    def afford(share: float, price: float, least: int, most: int) -> int:
        return max(min(round(share * limit / price), most), least)

    sample = price_sample(unit, speed, calls)
    path = (RANKED_SAMPLERS + 3) * (calls if unit == "passes" else calls * speed.call)
    # Beyond a few samples for each real example, the error is the real examples' alone.
    search_samples = settings.search_samples or afford(0.01, sample, 32, min(2 * real, 2000))
    confirm_samples = settings.confirm_samples or afford(0.035, sample, 64, min(4 * real, 10_000))
    if is_drawn:
        search_samples = min(search_samples, real // 2)
        confirm_samples = min(settings.confirm_samples or afford(0.05, sample, 64, 10_000), real - search_samples)
    budget = Budget(
        unit=unit,
        limit=limit,
        is_set=settings.budget is not None,
        speed=speed,
        search_samples=search_samples,
        confirm_samples=confirm_samples,
        paths=afford(0.03, path, 8, 64),
        finalists=afford(0.06, search_samples * sample, 3, 8),
        fitted_examples=afford(0.03, price_sample(unit, speed, 1), 256, 4096),
    )
    overhead = budget.paths * path + (budget.finalists * search_samples + 2 * budget.confirm_samples) * sample
    least = f"{math.ceil(1.5 * overhead):,} forward passes" if unit == "passes" else format_duration(1.5 * overhead)
    require(
        limit >= 1.5 * overhead or not budget.is_set,
        f"improve.budget={settings.budget} leaves too little to train on after comparing models: raise it to {least} "
        "or more. For a time, write it as 20min.",
    )
    return budget


@dataclass(frozen=True)
class Scoring:
    """All that decides how long the final scoring takes.

    A sample takes `calls`, or `original_calls` under the owner's sampler, unless the cache `has_original`.
    `reference` and `validation` count the real examples whose features are yet to be extracted.
    """

    settings: ExperimentSettings
    speed: Speed
    calls: int
    original_calls: int
    reference: int = 0
    validation: int = 0
    has_conditions: bool = False
    has_original: bool = False

    def expect_seconds(self) -> float:
        """Return how long the rows, the curve and the report should take."""
        settings, samples = self.settings, self.settings.eval.samples
        assert settings.improve is not None
        rows, curve = 3 + settings.improve.control, settings.improve.list_curve_calls(self.calls)
        drawn = samples + (TEST_DRAWS * (samples // 2) if self.has_conditions else 0)
        calls: float = drawn * (rows * self.calls + (0 if self.has_original else self.original_calls))
        calls += 3 * samples * sum(curve) + drawn / samples * OLD_LOOP_SAMPLES * self.original_calls
        # The real examples and two rows are seen with noise too.
        judged = (rows + 5 + 3 * len(curve)) * samples + 2 * min(settings.eval.reference or math.inf, self.reference)
        return _REPORT_SECONDS + calls * self.speed.call + (judged + 1.5 * self.validation) * self.speed.judges

    def with_sizes(self, reduced: Mapping[str, int], validation: int) -> "Scoring":
        """Return the scoring with these settings lowered, and this many validation examples."""
        return replace(self, settings=apply_reductions(self.settings, reduced), validation=validation)

    def fit_to_time(self, user_keys: tuple[str, ...]) -> tuple[dict[str, int], int, float]:
        """Return the sizes that are lowered to fit the time limit, the validation examples, and the search's seconds.

        Scoring gives way first: `evaluate` can add to it later, and the model is what the user keeps. What they set
        stays, even if it fills the time alone, so the search always gets a third of it.
        """
        evaluation, typed = self.settings.eval, tuple(f"{key}." for key in user_keys)  # a group counts for its keys
        sizes = {
            "eval.samples": evaluation.samples,
            "eval.reference": min(evaluation.reference or self.reference, self.reference),
        }
        for share in (0.8**power for power in range(20)):
            scaled = {key: max(int(float(f"{share * size:.2g}")), _MIN_SIZES[key]) for key, size in sizes.items()}
            reduced = {k: v for k, v in scaled.items() if share < 1 and v < sizes[k] and not f"{k}.".startswith(typed)}
            validation = min(max(round(share * self.validation), _MIN_VALIDATION_EXAMPLES), self.validation)
            seconds = self.with_sizes(reduced, validation).expect_seconds()
            if seconds <= _SCORING_SHARE * _AIM * TIME_LIMIT:
                break
        return reduced, validation, max(_AIM * TIME_LIMIT - seconds, TIME_LIMIT / 3)


def apply_reductions(settings: ExperimentSettings, reduced: Mapping[str, Any]) -> ExperimentSettings:
    """Return a copy of `settings` with the values in `reduced`, whose keys are like "eval.samples"."""
    for key, value in reduced.items():
        section, name = key.split(".")
        changed: dict[str, Any] = {section: replace(getattr(settings, section), **{name: value})}
        settings = replace(settings, **changed)
    return settings


def format_duration(seconds: float) -> str:
    """Return a duration as short text, such as "45 s", "20 min" or "3.5 h"."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 9000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
