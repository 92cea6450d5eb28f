"""What corrections spend their budget on, training and trial sampling, with the bill."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from statistics import fmean
from typing import Self, TypeVar

import torch

from rfdistill.correction.budget import TRAINING_PASSES, Budget, format_duration
from rfdistill.correction.own_features import OWN_FEATURES, LayerStatistics, OwnFeatures, fit_principal_components
from rfdistill.correction.rates import measure_lr_sensitivity
from rfdistill.data.images import ImageSet
from rfdistill.evaluation.evaluator import Evaluator, SampleRequest
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.results.details import SearchTrial, StageCost
from rfdistill.results.record import StoredRecord
from rfdistill.results.selection import group_rows
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.improve import ImproveSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.storage import atomic
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import BatchStream

log = logging.getLogger(__name__)

T = TypeVar("T")

_SMALL_NETWORK = 200.0  # the sensitivity up to which the directions' learning rates hold as they are
_CONTROL_MOVE = 0.056  # the control's learning rate, as the share by which a first step changes the velocity
_PROBES, _PROBED = 3, 32  # batches that measure a rate, and their size


@dataclass(frozen=True)
class Candidate:
    """A network with the sampling that it is meant for, and its FD in the search."""

    name: str
    network: Network
    sampling: Sampling
    score: Estimate


class _Tried(StoredRecord):
    fd: float
    psi: list[float]
    reference_psi: list[float] | None = None
    others: dict[str, "_Tried"] = {}  # noqa: RUF012

    def estimate(self) -> Estimate:
        parts = self.psi, self.reference_psi or [0.0, 0.0]
        return Estimate(self.fd, *(torch.tensor(part, dtype=torch.float64) for part in parts))


@dataclass
class SearchContext:
    """Corrections are steered by FD in `features`, against the first half of the validation images."""

    settings: ImproveSettings
    budget: Budget
    teacher: Network
    features: str
    networks: NetworkStore
    streams: DataStreams
    evaluator: Evaluator
    validation_images: ImageSet  # the validation images, as pixels
    costs: list[StageCost] = field(default_factory=list)
    trials: list[SearchTrial] = field(default_factory=list)
    xi: dict[str, float] = field(default_factory=dict)
    _seen: Counter[str] = field(default_factory=Counter)

    @classmethod
    def from_run(cls, run: Run, budget: Budget) -> Self:
        """Build the context in which `run`'s stored teacher is corrected."""
        settings = run.settings.improve
        assert settings is not None
        return cls(
            settings=settings,
            budget=budget,
            teacher=run.networks.load("teacher"),
            features=settings.features or cls.default_features(run),
            networks=run.networks,
            streams=run.streams,
            evaluator=run.evaluator,
            validation_images=run.inputs.splits.validation,
        )

    @staticmethod
    def default_features(run: Run) -> str:
        """Return the name of the features that steer the search, unless `improve.features` names others."""
        return OWN_FEATURES

    def score_teacher(self, sampling: Sampling, score: Estimate) -> Candidate:
        """Return the teacher as the first candidate, with the `score` that the search for samplers gave it."""
        self.log_trial("teacher", score)
        return Candidate("teacher", self.teacher.with_precision(self.precision), sampling, score)

    def scale_adam_lr(self, lr: float, network: Network) -> float:
        """Lower a learning rate that suits small networks, where one Adam step moves `network`'s output further."""
        return lr * min(1.0, _SMALL_NETWORK / self.lr_sensitivity("adam"))

    def plan_control(self, batch_size: int) -> TrainingRecipe:
        """Return the recipe that trains the teacher on for as many passes as have been spent, with Muon."""
        steps = max(1, round(self.spent_passes / (TRAINING_PASSES * batch_size)))
        lr = _CONTROL_MOVE / self.lr_sensitivity("muon")
        return TrainingRecipe(steps, lr, warmup=20, decay=1.0, ema=0.99, optimizer="muon")

    @cached_property
    def precision(self) -> PrecisionConfig:
        """One for all stages, since they share an architecture and so its compiled graphs."""
        return self.networks.choose_precision(self.budget.passes)

    @property
    def spent_passes(self) -> int:
        return sum(cost.passes for cost in self.costs)

    @property
    def search_split(self) -> slice:
        return slice(len(self.validation_images) // 2)

    @property
    def confirm_split(self) -> slice:
        return slice(self.search_split.stop, None)

    def sum_costs_by_stage(self) -> list[StageCost]:
        """Return one total for each stage, in the order in which the stages first ran."""
        return [
            StageCost(stage=stage, passes=sum(c.passes for c in costs), seconds=sum(c.seconds for c in costs))
            for (stage,), costs in group_rows(self.costs, "stage").items()
        ]

    def track_cost(self, stage: str, passes: int, work: Callable[[str], T]) -> T:
        """`work` gets the name of its record. A stage that is already done keeps its first bill."""
        name, started, before = next_record_name(stage, self._seen), time.monotonic(), self.spent_passes
        result = work(name)
        bill = StageCost(stage=stage, passes=passes, seconds=time.monotonic() - started)
        self.costs.append(self.networks.directory.run_stage(f"bills/{name}", StageCost, lambda: bill))
        if (
            not stage.startswith("curve")
            and 10 * before // self.budget.passes < 10 * self.spent_passes // self.budget.passes
            and before < self.budget.passes
        ):
            taken, share = sum(cost.seconds for cost in self.costs), self.spent_passes / self.budget.passes
            log.info(
                "%.0f%% of the budget is spent, in %s of about %s.",
                100 * share,
                format_duration(taken),
                format_duration(self.budget.seconds),
            )
        return result

    def train(self, name: str, module: Callable[[], TrainingModule], stream: BatchStream, passes: int) -> Network:
        return self.track_cost(
            f"train {name}", passes, lambda _: self.networks.load_or_train(name, module, stream)
        ).with_precision(self.precision)

    def lr_sensitivity(self, optimizer: str) -> float:
        """The teacher's, measured once."""
        stream, device = self.streams.training_stream("rate", batch_size=_PROBED), self.teacher.device

        def measure() -> float:
            return ranks.run_on_rank_zero(
                lambda: fmean(
                    measure_lr_sensitivity(self.teacher, optimizer, stream.batch(i).to(device)) for i in range(_PROBES)
                )
            )

        return self.networks.directory.run_stage(f"sensitivity/{optimizer}", float, measure)

    @cached_property
    def own_features(self) -> OwnFeatures:
        statistics = LayerStatistics.from_teacher(self.teacher, self.evaluator.space, self.evaluator.shape)
        images, directory = self.streams.splits.train[: self.budget.real_images], self.networks.directory
        path = directory.stage_file("own_features", "pt")

        def fit(record: str) -> None:
            if not directory.has_file(path):
                ranks.run_on_rank_zero(
                    lambda: atomic.write_tensors(path, fit_principal_components(statistics, self._points(images)))
                )

        self.track_cost("own features", len(images), fit)
        return OwnFeatures(statistics, **torch.load(path, self.teacher.device, weights_only=True))

    @cached_property
    def _own_reference(self) -> ReferenceFeatures:
        images = self.streams.splits.validation[self.search_split][: self.budget.real_images // 2]
        own = self.own_features
        with torch.no_grad():
            features = self.track_cost(
                "own features", len(images), lambda _: [own(x).cpu() for x in self._points(images)]
            )
        return ReferenceFeatures(torch.cat(features), self.teacher.device)

    def _points(self, images: ImageSet) -> Iterator[torch.Tensor]:
        size = self.evaluator.batch_size
        return (
            images[start : start + size].read_points()[0].to(self.teacher.device)
            for start in range(0, len(images), size)
        )

    def estimate_fds(
        self, stage: str, velocity: VelocityField, draw: SampleRequest, names: Sequence[str], part: slice
    ) -> dict[str, Estimate]:
        """By features, against that `part` of the validation images."""
        references = {
            n: self._own_reference
            if n == OWN_FEATURES
            else self.evaluator.load_reference(n, self.validation_images[part])
            for n in names
        }

        def measure() -> _Tried:
            of_points = {OWN_FEATURES: self.own_features} if OWN_FEATURES in names else {}
            features = self.evaluator.sample_and_extract(
                velocity, draw, [n for n in names if n != OWN_FEATURES], of_points
            ).features
            found = {
                n: ranks.run_on_rank_zero(partial(references[n].estimate_fd, features[n], draw.labels)) for n in names
            }
            first, *others = (
                _Tried(fd=e.value, psi=e.samples.tolist(), reference_psi=e.reference.tolist()) for e in found.values()
            )
            return _Tried(**first.to_json_dict(), others=dict(zip(names[1:], others, strict=True)))

        passes = draw.count * (draw.sampling.calls * velocity.calls + (OWN_FEATURES in names))
        tried = self.track_cost(
            stage, passes, lambda name: self.networks.directory.run_stage(f"tried/{name}", _Tried, measure)
        )
        return {name: part.estimate() for name, part in {names[0]: tried, **tried.others}.items()}

    def run_trial(self, name: str, velocity: VelocityField, sampling: Sampling, xi: float | None = None) -> Estimate:
        """On the search's noise, which all its trials share."""
        draw = self.streams.sample_request("search", self.budget.search_samples, sampling)
        score = self.estimate_fds(f"search {name}", velocity, draw, [self.features], self.search_split)[self.features]
        self.log_trial(name, score, xi)
        return score

    def log_trial(self, name: str, score: Estimate, xi: float | None = None) -> None:
        log.info("  %s: validation FD %.4g", name if xi is None else f"{name} at ξ = {xi:g}", score.value)
        self.trials.append(SearchTrial(search=name, xi=xi, fd=score.value))
        self.networks.trainer.tracker.log("search", len(self.trials), {"xi": xi, "fd": score.value})

    def score_candidate(self, name: str, network: Network, sampling: Sampling) -> Candidate:
        return Candidate(name, network, sampling, self.run_trial(name, network, sampling))


def next_record_name(stage: str, seen: Counter[str]) -> str:
    """A stage that repeats, as a search does, numbers its own records."""
    seen[stage] += 1
    return f"{stage.replace(' ', '_')}/{seen[stage]}"
