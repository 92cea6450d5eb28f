"""The recipe of `improve`: find the best free sampler, train each stage, and confirm what that added."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.budget import Budget, price_sample
from rfdistill.improvement.comparison import CONFIRM, SEARCH, Comparison
from rfdistill.improvement.samplers import SamplerSearch, find_best_sampler
from rfdistill.report.improve_verdict import describe_contrast
from rfdistill.results.details import Confirmation
from rfdistill.settings.experiment import AUTO_STEPS
from rfdistill.stages import Model, Stage, StageData
from rfdistill.stages.stage import sort_out_stages
from rfdistill.stages.trainer import Trainer

log = logging.getLogger(__name__)

AUTO_TRAINED_STEPS = AUTO_STEPS[:3]  # that `eval.nfe=auto` tries with training


@dataclass
class Attempt:
    """The search for one `requested` sampling, whose `baseline` is the teacher under the best that the user allows.

    `kept` has that and each later model that was no step back, and `names` the stage that made each of those.
    `left_out` names the stages that did harm. The `winner` has passed its `confirmation`, or else is the baseline.
    """

    requested: Sampling
    samplers: SamplerSearch
    baseline: Model
    winner: Model
    kept: list[Model]
    names: dict[Model, str] = field(default_factory=dict)
    stages: list[Stage] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    confirmation: Confirmation | None = None


@dataclass
class Search:
    """Improves the teacher in `data` with `stages`, as `comparison` judges it, and within a `budget`.

    `trainer` is the pattern for each stage's. The user has left the Gaussian start free, or not.
    `before_stage` is told the index of each stage as it begins.
    """

    stages: Sequence[Stage]
    data: StageData
    comparison: Comparison
    trainer: Trainer
    budget: Budget
    is_start_free: bool = False
    before_stage: Callable[["Search", Attempt, int], None] = field(default=lambda *_: None)

    def begin(self, requested: Sampling) -> Attempt:
        """Find the teacher's best sampler for the calls of `requested`, which is what training has to beat."""
        if not self.data.is_sampler_free:  # so that the owner's own library runs the export
            requested = self.data.teacher.network.fit_to_loader(requested)
        teacher, budget = replace(self.data.teacher, sampling=requested), self.budget
        samplers = find_best_sampler(teacher, self.comparison, self.is_start_free, budget.paths, budget.finalists)
        baseline = replace(teacher, sampling=samplers.best) if self.data.is_sampler_free else teacher
        stages, _ = sort_out_stages(self.stages, requested, self.data.is_sampler_free, self.comparison.train)
        return Attempt(requested, samplers, baseline, winner=baseline, kept=[baseline], stages=stages)

    def train(self, attempt: Attempt, limit: float) -> None:
        """Give each stage its share of what is left of `limit`, and confirm the last result that passes."""
        for index, stage in enumerate(attempt.stages):
            self.before_stage(self, attempt, index)
            self._train_stage(attempt, stage, self._build_trainer(attempt, index, self.budget.unit, limit))
        self._confirm(attempt, attempt.kept[1:])

    def train_on(self, attempt: Attempt, number: int, unit: str, limit: float) -> None:
        """Train the winner further in the last stage, up to the `number`-th larger `limit`, and test the result."""
        if attempt.confirmation:
            attempt.kept = attempt.kept[: attempt.kept.index(attempt.winner) + 1]
        trainer, count = self._build_trainer(attempt, len(attempt.stages) - 1, unit, limit), len(attempt.kept)
        trainer = replace(trainer, name=f"{trainer.name}_more_{number}", is_set=True, spends_all=True)
        self._train_stage(attempt, attempt.stages[-1], trainer)
        self._confirm(attempt, attempt.kept[count:])

    def find_fewest_calls(self, requested: Sampling, original: Model) -> Attempt:
        """Return the attempt with the fewest steps that is as good as `original`, or one for `original` itself.

        Free samplers come first, since training is worth its cost only for fewer steps than those need.
        """

        def is_as_good(attempt: Attempt) -> bool:
            contrast = self.comparison.contrast(attempt.winner, original)
            log.info(
                "On validation data, %s against the original: %s.", attempt.winner.sampling, describe_contrast(contrast)
            )
            return contrast.outcome in ("as_good", "better")

        enough = Attempt(replace(requested, nfe=original.sampling.nfe), SamplerSearch(), original, original, [original])
        too_few = []
        for steps in (steps for steps in AUTO_STEPS if steps < original.sampling.nfe):
            if is_as_good(attempt := self.begin(replace(requested, nfe=steps))):
                enough = attempt
                break
            too_few += [attempt] if steps in AUTO_TRAINED_STEPS else []
        for index, attempt in enumerate(too_few):
            spent = self.trainer.ledger.sum_spent(self.budget.unit)
            self.train(attempt, spent + (self.budget.limit - spent) / (len(too_few) - index))
            if attempt.confirmation and is_as_good(attempt):
                return attempt
        return enough

    def expect_seconds(self, attempt: Attempt, first: int) -> float:
        """Return how long the rest of the budget should take, from the stage `first` to the confirmation."""
        budget, ledger, stages = self.budget, self.trainer.ledger, attempt.stages
        if budget.unit == "seconds":
            return budget.limit - ledger.sum_spent("seconds")
        trial_seconds = [cost.seconds for cost in ledger.costs.values() if cost.stage == SEARCH][-1]
        seconds = 3 * trial_seconds * budget.confirm_samples / budget.search_samples  # two models, also with noise
        allowance = self._build_trainer(attempt, len(stages) - 1, budget.unit, budget.limit).allowance
        for index, stage in enumerate(stages[first:], first):
            limit = ledger.sum_spent("passes") + allowance * stage.share / sum(later.share for later in stages[first:])
            trainer = replace(self._build_trainer(attempt, index, budget.unit, budget.limit), limit=limit)
            seconds += stage.expect_seconds(attempt.baseline, self._select_data(attempt), trainer, trial_seconds)
        return seconds

    def _select_data(self, attempt: Attempt) -> StageData:
        """Return what the stages of `attempt` learn from."""
        keepers = [stage.name for stage in attempt.stages if stage.keeps_flow]
        flow = [attempt.baseline, *(model for model in attempt.kept if attempt.names.get(model) in keepers)][-1]
        return replace(self.data, flow=flow, path_start=attempt.samplers.find_path_start(attempt.baseline.sampling))

    def _build_trainer(self, attempt: Attempt, index: int, unit: str, limit: float) -> Trainer:
        """Return the trainer of the `index`-th stage, with its share of all that the confirmation leaves of `limit`."""
        budget, stages = self.budget, attempt.stages
        calls = attempt.requested.calls * self.comparison.draws_per_sample
        price, name = price_sample(unit, budget.speed, calls), stages[index].name
        repeats = [stage.name for stage in stages[:index]].count(name)
        trainer = replace(
            self.trainer,
            name=f"{name}{repeats + 1 if repeats else ''}_at_{attempt.requested.nfe}",
            limit=limit - (2 if unit == "passes" else 3) * budget.confirm_samples * price,
            unit=unit,
            trial_cost=budget.search_samples * price,
            pass_cost=1.0 if unit == "passes" else budget.speed.call,
            is_set=budget.is_set,
            spends_all=budget.is_set and index == len(stages) - 1,
        )
        return trainer.take_share(stages[index].share / sum(stage.share for stage in stages[index:]))

    def _train_stage(self, attempt: Attempt, stage: Stage, trainer: Trainer) -> None:
        """Apply `stage` to the last model that was kept, and keep its result unless that is a step back from any."""
        latest = attempt.kept[-1]
        model = stage.fit(latest, self._select_data(attempt), trainer)
        is_new = (model.name, model.sampling) != (latest.name, latest.sampling)
        if is_new and not any(self.comparison.is_step_back(model, earlier) for earlier in attempt.kept):
            attempt.kept.append(model)
            attempt.names[model] = stage.name
        else:
            reason = (
                "it makes the samples no better" if is_new else "it has found nothing within its share of the budget"
            )
            log.info("  %s is left out: %s.", stage.name, reason)
            attempt.left_out.append(stage.name)

    def _confirm(self, attempt: Attempt, candidates: Sequence[Model]) -> None:
        """Make the last of `candidates` that beats the baseline the winner, unless an earlier winner scores better."""
        if passed := self.comparison.confirm(candidates, attempt.baseline):
            rules = self.comparison.build_rules(CONFIRM)
            new, old = (rules.summarize(self.comparison.score(model, CONFIRM)) for model in (passed[0], attempt.winner))
            if attempt.confirmation is None or new < old:
                attempt.winner, attempt.confirmation = passed
