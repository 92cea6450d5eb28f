"""The state that all corrections share, through which they train, score candidates and account for their cost."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeVar, cast

import torch

from rfdistill.correction.budget import TRAINING_PASSES, Budget
from rfdistill.correction.costs import CostLog
from rfdistill.correction.distance import PathMeter
from rfdistill.correction.lr_sensitivity import SensitivityMeter
from rfdistill.correction.stored_estimates import StoredEstimates
from rfdistill.correction.teacher_features import LayerStatistics, TeacherFeatures, fit_principal_components
from rfdistill.correction.teacher_paths import PATH_START, build_many_step_sampling
from rfdistill.data.images import ImageSet
from rfdistill.data.space import makes_images
from rfdistill.evaluation.condition_scores import MAX_EXAMPLES
from rfdistill.evaluation.evaluator import Evaluator, SampleRequest
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate, geometric_mean_estimate
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.lora import add_adapter
from rfdistill.models.network import Network
from rfdistill.models.stock_schedulers import align_with_ddim
from rfdistill.results.details import JUDGES, PATH_DISTANCE, SearchTrial
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.network_store import NetworkStore, StoredNetwork
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.improve import FOLLOW_PATHS, LEARN_FROM_PATHS, TEACHER_FEATURES, ImproveSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.storage import atomic
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import BatchStream

log = logging.getLogger(__name__)

T = TypeVar("T")

_SMALL_NETWORK_SENSITIVITY = 200.0  # up to this sensitivity, the directions' learning rates hold as they are
_CONTROL_FIRST_STEP_CHANGE = 0.056  # sets the control's learning rate: the velocity's relative change in a first step
_SENSITIVITY_BATCH_SIZE = 32


@dataclass(frozen=True)
class Candidate:
    """A network with the sampling that it is meant for, and its score in the search.

    Its `source` is the network itself only if the run has not stored it, so that finished stages leave the device.
    """

    name: str
    source: Network | StoredNetwork
    sampling: Sampling
    score: Estimate

    @property
    def network(self) -> Network:
        """The network, on the run's device."""
        return self.source.load() if isinstance(self.source, StoredNetwork) else self.source


@dataclass
class SearchContext:
    """The shared state of one `improve` search: it trains networks, scores them by FD, and records what that costs.

    The search is steered by FD in `features`, against the first half of the validation images. That is the mean over
    the `judges` if it is `JUDGES`, and the paired distance if it is `PATH_DISTANCE`. Matching trains on `matched`.

    Each result is stored in the run directory, so a restart replays the search without repeating its work. `costs`,
    `trials`, `xi` (the step along each direction) and the corrections that were `left_out` are for the report.
    """

    settings: ImproveSettings
    budget: Budget
    features: str
    judges: list[str]
    matched: Mapping[str, FeatureMaps | None]
    networks: NetworkStore
    streams: DataStreams
    evaluator: Evaluator
    validation_images: ImageSet  # as pixels
    requested: Sampling
    is_start_free: bool
    costs: CostLog
    path_start: float = PATH_START  # the latest Gaussian start of the teacher's paths
    trials: list[SearchTrial] = field(default_factory=list)
    xi: dict[str, float] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    readout: dict[str, torch.Tensor] | None = None  # of matching, once it is fitted
    _path_meters: dict[tuple[str, Sampling], PathMeter] = field(default_factory=dict)

    @classmethod
    def from_run(cls, run: Run, budget: Budget) -> Self:
        """Build the context in which `run`'s stored teacher is corrected."""
        settings = run.settings.improve
        assert settings is not None
        features, scored = settings.steering_features or cls.default_features(run, budget), run.inputs.features
        splits = run.streams.splits
        return cls(
            settings=settings,
            budget=budget,
            features=features,
            judges=[name for name in scored if name != features] or scored,
            matched=run.inputs.matched or {TEACHER_FEATURES: None},
            networks=run.networks,
            streams=replace(
                run.streams, splits=replace(splits, validation=splits.validation[: budget.validation_images])
            ),
            evaluator=run.evaluator,
            validation_images=run.inputs.splits.validation[: budget.validation_images],
            requested=run.inputs.samplings[0],
            is_start_free=run.is_start_searched,
            costs=CostLog(run.directory),
        )

    @staticmethod
    def default_features(run: Run, budget: Budget) -> str:
        """Return what steers the search, unless `improve.features` names others: FD only if a correction aims at it."""
        return PATH_DISTANCE if LEARN_FROM_PATHS.issuperset(budget.corrections or ()) else JUDGES

    @property
    def device(self) -> torch.device:
        return self.networks.trainer.device

    @property
    def teacher(self) -> Network:
        """The stored teacher, in float32. It stays on the device only while the caller holds it."""
        return self.networks.load("teacher")

    def refer_to(self, name: str) -> StoredNetwork:
        """Return what stands for the stored network `name`, at the precision of every stage."""
        return StoredNetwork(self.networks, name, self.precision)

    def make_trainable(self, network: Network) -> Network:
        """Return what a correction copies and trains for `network`: that itself, or with `improve.lora` an adapter."""
        return add_adapter(network, self.settings.lora, (self.streams.seed,))

    @property
    def spreads_own_layers(self) -> bool:
        """Whether the teacher's own features take layers from its whole depth, however wide they are."""
        return True

    @property
    def steering(self) -> list[str]:
        """The feature extractors whose mean FD steers the search. There are none if the paired distance does."""
        return {JUDGES: self.judges, PATH_DISTANCE: []}.get(self.features, [self.features])

    def score_teacher(self, sampling: Sampling, score: Estimate | None) -> Candidate:
        """Return the teacher as the first candidate, with the `score` that the search for samplers gave it, if any."""
        teacher = self.refer_to("teacher")
        if score is None:
            return self.score_candidate("teacher", teacher, sampling)
        self.log_trial("teacher", score)
        return Candidate("teacher", teacher, sampling, score)

    def align_with_pipeline(self, requested: Sampling) -> Sampling:
        """Return the sampling that stands for the user's fixed one, for a teacher that came in a diffusers pipeline."""
        aligned = align_with_ddim(self.teacher, requested)
        if aligned != requested:
            log.info(
                "The Euler steps take DDIM's evenly spaced timesteps, so that a stock DDIMPipeline runs the export."
            )
        return aligned

    def load_path_meter(self, sampling: Sampling, name: str = "search") -> PathMeter:
        """Return the meter of the paired distance for the calls and start of `sampling`, to "search" or "confirm"."""
        many_steps = build_many_step_sampling(replace(sampling, shift=self.requested.shift), self.path_start)
        if (name, many_steps) not in self._path_meters:
            self._path_meters[name, many_steps] = PathMeter(
                name=name,
                count=self.budget.paths if name == "search" else self.budget.confirm_paths,
                many_steps=many_steps,
                teacher=self.refer_to("teacher"),
                streams=self.streams,
                evaluator=self.evaluator,
                directory=self.networks.directory,
                track_cost=self.track_cost,
            )
        return self._path_meters[name, many_steps]

    def scale_adam_lr(self, lr: float, network: Network) -> float:
        """Return `lr`, which suits small networks, lowered if an Adam step moves the teacher's output further."""
        return lr * min(1.0, _SMALL_NETWORK_SENSITIVITY / self.sensitivity.measure("adam"))

    def plan_control(self, batch_size: int) -> TrainingRecipe:
        """Return the control's recipe: fine-tune the teacher with Muon, for as many passes as have been spent."""
        steps = max(1, round(self.costs.spent_passes / (TRAINING_PASSES * batch_size)))
        lr = _CONTROL_FIRST_STEP_CHANGE / self.sensitivity.measure("muon")
        return TrainingRecipe(steps, lr, warmup=20, decay=1.0, ema=0.99, optimizer="muon")

    @property
    def confirms_by_distance(self) -> bool:
        """Whether a correction aimed at the teacher's paths, so that nearness to them is worth confirming."""
        return bool(FOLLOW_PATHS & set(self.budget.corrections or ()))

    @property
    def confirms_with_noise(self) -> bool:
        """Whether a gain must also show with noise on all images."""
        return makes_images(self.evaluator.space)

    @property
    def condition_samples(self) -> int:
        """The examples on which a confirmation scores how the conditions are followed, with two samples each."""
        return min(self.budget.confirm_samples // 2, MAX_EXAMPLES) if self.evaluator.joint else 0

    @cached_property
    def precision(self) -> PrecisionConfig:
        """The dtype and compile setting of every stage. They share an architecture, and so its compiled graphs."""
        return self.networks.choose_precision(self.budget.passes)

    @property
    def search_split(self) -> slice:
        """The slice of the validation images that steers the search: the first half."""
        return slice(len(self.validation_images) // 2)

    @property
    def confirm_split(self) -> slice:
        """The slice of the validation images that the search never sees, held back to confirm its result."""
        return slice(self.search_split.stop, None)

    def track_cost(self, stage: str, passes: int, work: Callable[[str], T]) -> T:
        """Run `work` as `CostLog.track` does, and print how much of the budget is spent."""
        spent_before = self.costs.spent_passes
        result = self.costs.track(stage, passes, work)
        if not stage.startswith("curve"):
            self.costs.log_progress(self.budget, spent_before)
        return result

    def train(
        self,
        name: str,
        build_module: Callable[[], TrainingModule],
        stream: BatchStream,
        passes: int,
        snapshots: Mapping[int, str] = {},
    ) -> Network:
        """Train the network `name`, or load it if the run has it already, and count `passes` against the budget.

        `snapshots` names, by step, networks to store on the way.
        """
        network = self.track_cost(
            f"train {name}",
            passes,
            lambda _: self.networks.load_or_train(name, build_module, stream, snapshots=snapshots),
        )
        return network.with_precision(self.precision)

    @property
    def sensitivity(self) -> SensitivityMeter:
        """The meter of how far an optimiser step moves the teacher's velocity, from which learning rates are set."""
        batch_size = min(_SENSITIVITY_BATCH_SIZE, max(4, self.budget.passes // 1000))  # about 1% of a small budget
        # The probe runs on one rank and in float32, so where a batch does not fit, it takes half a micro-batch.
        micro_batches = self.networks.trainer.settings.accumulate * ranks.get_world_size()
        half_micro_batch = max(1, self.settings.batch_size // micro_batches // 2)
        return SensitivityMeter(
            load_network=lambda: self.make_trainable(self.teacher),
            stream=self.streams.training_stream("rate", batch_size=batch_size),
            parts=1 if micro_batches == 1 else math.ceil(batch_size / half_micro_batch),
            directory=self.networks.directory,
        )

    @cached_property
    def teacher_features(self) -> TeacherFeatures:
        """The feature extractor made of the teacher's hidden layers, fitted once on training images and stored."""
        statistics = LayerStatistics.from_teacher(
            self.teacher, self.evaluator.space, self.evaluator.shape, self.spreads_own_layers
        )
        log.info("The own features are from %s.", statistics.describe_layers())
        images = self.streams.splits.train[: self.budget.real_images]
        fit = partial(fit_principal_components, statistics, self.iter_points(images))
        components = self.track_cost(
            "own features", len(images), lambda _: self.load_or_fit_tensors("own_features", fit)
        )
        return TeacherFeatures(statistics, **components)

    def load_or_fit_tensors(self, stage: str, fit: Callable[[], T]) -> T:
        """Return the tensors stored as `stage`, on the teacher's device. If there are none, rank 0 runs `fit` first."""
        path = self.networks.directory.stage_path(stage, "pt")
        if not self.networks.directory.has_file(path):
            ranks.run_on_rank_zero(lambda: atomic.write_tensors(path, fit()))
        return cast(T, torch.load(path, self.device, weights_only=True))

    @cached_property
    def _own_reference(self) -> ReferenceFeatures:
        """The search's reference images, in the features of the teacher's hidden layers."""
        images = self.streams.splits.validation[self.search_split][: self.budget.real_images // 2]
        extractor = self.teacher_features
        with torch.no_grad():
            features = self.track_cost(
                "own features", len(images), lambda _: [extractor(x).cpu() for x in self.iter_points(images)]
            )
        return ReferenceFeatures(torch.cat(features), self.device)

    def iter_points(self, images: ImageSet) -> Iterator[torch.Tensor]:
        """Yield `images` in batches, in the space that the teacher works in and on its device."""
        batch_size = self.evaluator.batch_size
        for start in range(0, len(images), batch_size):
            yield images[start : start + batch_size].read_points()[0].to(self.device)

    def _load_reference(self, name: str, split: slice) -> ReferenceFeatures:
        """Return a `split` of the validation images in the features `name`. The teacher's own use the search split."""
        if name == TEACHER_FEATURES:
            return self._own_reference
        return self.evaluator.load_reference(name, self.validation_images[split])

    def estimate_fds(
        self, stage: str, velocity: VelocityField, request: SampleRequest, names: Sequence[str], split: slice
    ) -> dict[str, Estimate]:
        """Sample from `velocity`, and return its FD against a `split` of the validation images, by feature extractor.

        The result is stored with the run, and its cost is added to `stage`.
        """
        references = {name: self._load_reference(name, split) for name in names}

        def sample_and_score() -> StoredEstimates:
            """Generate the samples, and return their FD for every feature extractor as one record."""
            pixel_extractors = [name for name in names if name != TEACHER_FEATURES]
            point_extractors = {TEACHER_FEATURES: self.teacher_features} if TEACHER_FEATURES in names else {}
            features = self.evaluator.sample_and_extract(velocity, request, pixel_extractors, point_extractors).features
            estimates = {
                name: ranks.run_on_rank_zero(
                    partial(references[name].estimate_fd, features[name], request.class_labels)
                )
                for name in names
            }
            return StoredEstimates.from_estimates(estimates)

        def load_or_score(record_name: str) -> StoredEstimates:
            """Return the stored FDs of this trial, and compute them first if the run has none."""
            return self.networks.directory.run_stage(f"tried/{record_name}", StoredEstimates, sample_and_score)

        passes_per_sample = request.sampling.calls * velocity.calls
        if TEACHER_FEATURES in names:
            passes_per_sample += 1  # these features take a pass through the teacher
        return self.track_cost(stage, request.count * passes_per_sample, load_or_score).to_estimates(names)

    def count_trial_passes(self, sampling: Sampling) -> int:
        """Return the forward passes that one trial of a network under `sampling` costs."""
        if self.features == PATH_DISTANCE:
            return self.budget.paths * sampling.calls
        return self.budget.search_samples * (sampling.calls + (self.features == TEACHER_FEATURES))

    def run_trial(self, name: str, velocity: VelocityField, sampling: Sampling, xi: float | None = None) -> Estimate:
        """Return the search's score of `velocity`, and log it as a trial. All trials share their noise."""
        if self.features == PATH_DISTANCE:
            score = self.load_path_meter(sampling).measure(f"search {name}", velocity, sampling)
        else:
            request = self.streams.sample_request("search", self.budget.search_samples, sampling)
            scores = self.estimate_fds(f"search {name}", velocity, request, self.steering, self.search_split)
            score = geometric_mean_estimate([scores[name] for name in self.steering])
        self.log_trial(name, score, xi)
        return score

    def log_trial(self, name: str, score: Estimate, xi: float | None = None) -> None:
        """Print a trial's score, add it to `trials`, and send it to the tracker."""
        measure = "distance to the teacher's paths" if self.features == PATH_DISTANCE else "validation FD"
        log.info("  %s: %s %.4g", name if xi is None else f"{name} at ξ = {xi:g}", measure, score.value)
        self.trials.append(SearchTrial(search=name, xi=xi, fd=score.value))
        self.networks.trainer.tracker.log("search", len(self.trials), {"xi": xi, "fd": score.value})

    def score_candidate(self, name: str, source: Network | StoredNetwork, sampling: Sampling) -> Candidate:
        """Score a network under `sampling` in a trial, and return them together as a candidate."""
        network = source.load() if isinstance(source, StoredNetwork) else source
        return Candidate(name, source, sampling, self.run_trial(name, network, sampling))
