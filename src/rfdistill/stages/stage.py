"""The base class of `improve`'s stages, what they are given, and the Lightning module that trains on their loss."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import torch
from torch import Tensor, nn

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.stages.model import Model
from rfdistill.stages.teacher_paths import PATH_START
from rfdistill.storage import atomic
from rfdistill.training.module import TrainingModule

if TYPE_CHECKING:
    from rfdistill.stages.trainer import Trainer

T = TypeVar("T")


class StageStream(Protocol):
    """The training batches of a stage, of which a new one is drawn once in `uses` steps."""

    @property
    def uses(self) -> int: ...

    def batch(self, step: int) -> Any:
        """Return this rank's part of the batch of `step`, which has `split` and `to` as an `Interpolant` has."""


@dataclass(frozen=True)
class StageData:
    """What a stage learns from: the training examples, and the model as it was before.

    Attributes:
        streams: The seeded source of batches and noise.
        space: Maps between the network's points and images.
        teacher: The user's own weights.
        start: The model that came to this stage.
        path_start: The latest Gaussian start of the paths that a stage may learn from.
        fitted_examples: How many examples the budget allows for fitting statistics.
        batch_size: The examples in a step of this stage, on all ranks together.
        flow: The last model whose weights are still the velocity of a flow, if that is not `start`.
        original: How the owner samples the teacher today.
        is_sampler_free: Whether a stage may change the sampling.
        visited: The conditions that the user's metric has asked for, in each of its runs in the search so far.
    """

    streams: DataStreams
    space: Space
    directory: RunDirectory
    teacher: Model
    start: Model
    path_start: float = PATH_START
    fitted_examples: int = 4096
    batch_size: int = 32
    flow: Model | None = None
    original: Sampling | None = None
    is_sampler_free: bool = True
    visited: list[Conditions] = field(default_factory=list)

    @property
    def examples(self) -> ImageSet:
        """The training examples, in random order. `read_points` gives them as the network sees them."""
        return self.streams.splits.train

    def iter_points(self, count: int) -> Iterator[Tensor]:
        """Yield the first `count` training examples in batches, as the network sees them and on its device."""
        examples, size = self.examples[:count], self.streams.evaluation_batch_size
        for start in range(0, len(examples), size):
            yield examples[start : start + size].read_points()[0].to(self.streams.device)

    def iter_batches(self, name: str, count: int) -> Iterator[Interpolant]:
        """Yield about `count` training examples with noise, in equal batches that `name` decides, on the device."""
        batches = math.ceil(count / self.streams.evaluation_batch_size)
        stream = replace(self.streams.training_stream(name, batch_size=math.ceil(count / batches)), label_dropout=0.0)
        return (stream.batch(step).to(self.streams.device) for step in range(batches))

    def load_or_fit(self, name: str, fit: Callable[[], T]) -> T:
        """Return the tensors that the run has stored as `name`, on its device. If there are none, `fit` makes them."""
        path = self.directory.stage_path(f"improve/{name}", "pt")
        if not self.directory.has_file(path):
            ranks.run_on_rank_zero(lambda: atomic.write_tensors(path, fit()))
        return cast(T, torch.load(path, self.streams.device, weights_only=True))


class Stage(nn.Module):
    """One way to make a model better: a loss, on which a copy of the network is fine-tuned.

    A subclass needs only `loss`. The trainer measures the learning rate and the cost of a step, trains in rounds, and
    keeps a round only if it does no harm on validation data. Each round takes a new copy of the stage. That copy's
    parameters, such as a discriminator's, are trained with the network, and checkpoints hold them and its buffers.

    Attributes:
        share: Its weight when the budget that is left is divided among the stages that are left.
        optimizer: "adam" or "muon".
        momentum: The optimiser's, or None for its default.
        step_size: Sets the first learning rate: the velocity's relative change in one step at that rate.
        min_batch_size: A small budget shrinks the batch to this before it cuts into the steps.
        drops_conditions: Whether some rows of a batch get no label, as training for guidance needs it.
        keeps_flow: Whether its result is still the velocity of a flow, whose paths a later stage may follow.
        validates_by_loss: Whether progress is measured by the loss on other batches, and not by the judges.

    Example:
        >>> import torch
        >>> from rfdistill.stages import Stage, train_stage
        >>> class Mean(Stage):
        ...     def loss(self, model, batch):
        ...         return (model.sample(batch.noise, batch.labels) - batch.real).square().mean()
        >>> class Velocity(torch.nn.Linear):
        ...     def forward(self, x, t):
        ...         return super().forward(x)
        >>> model = train_stage(Mean(), Velocity(2, 2), torch.randn(100, 2), nfe=1, budget=1000)
        >>> model.sample(torch.randn(3, 2)).shape
        torch.Size([3, 2])
    """

    share = 1.0
    optimizer = "adam"
    momentum: float | None = None
    step_size = 0.035
    min_batch_size = 16
    drops_conditions = False
    keeps_flow = False
    validates_by_loss = False

    @property
    def name(self) -> str:
        """What the terminal and the results call this stage."""
        return type(self).__name__.lower()

    def loss(self, model: Model, batch: Any) -> Tensor:
        """Return the scalar loss of `model` on a batch, with gradients.

        The batch has `real` examples `[B, ...]`, their `labels` or conditions, and `noise`. For a loss on velocities it
        has the points `x` between those two at times `t`, and `u` = real − noise.
        """
        raise NotImplementedError(f"{type(self).__name__} has no loss: give it a method loss(self, model, batch).")

    def open_stream(self, data: StageData, name: str, batch_size: int) -> StageStream:
        """Return the batches that `loss` gets. Streams of one `name` hold the same ones."""
        stream = data.streams.training_stream(name, batch_size=batch_size)
        return stream if self.drops_conditions else replace(stream, label_dropout=0.0)

    def prepare(self, model: Model, data: StageData) -> None:
        """Set up what `loss` needs, before a round of training that starts from `model`."""

    def end_step(self) -> None:
        """Update any state after an optimiser step, which may have taken several calls of `loss`."""

    def fit(self, model: Model, data: StageData, trainer: "Trainer") -> Model:
        """Return `model` as this stage improves it, within the `trainer`'s allowance, or else `model` itself."""
        return trainer.fit(self, model, data)

    def expect_seconds(self, model: Model, data: StageData, trainer: "Trainer", trial_seconds: float) -> float:
        """Return how long `fit` should take for an allowance in passes, if a validation takes `trial_seconds`."""
        return trainer.expect_seconds(self, model, data, trial_seconds)

    def find_obstacle(
        self, sampling: Sampling, is_sampler_free: bool, examples: ImageSet, earlier: Sequence["Stage"]
    ) -> str | None:
        """Return why the stage is of no use for `sampling` and these `examples` after the `earlier` ones, or None."""
        return None

    def load_features(
        self, examples: ImageSet, device: torch.device, precision: PrecisionConfig
    ) -> dict[str, str | None]:
        """Load any features that the loss is taken in, and return their digests by name, so that none is a judge."""
        return {}

    def limit_batch_size(self, batch_size: int, sampling: Sampling) -> int:
        """Return the largest batch that needs no more memory than `improve.batch_size` stands for."""
        return batch_size

    def find_first_time(self, sampling: Sampling) -> float:
        """Return the earliest time at which `step_size` is measured."""
        return 0.0

    def compute_trial_loss(self, model: Model, teacher: Model, space: Space, noise: Tensor) -> Tensor:
        """Return a loss that takes as much memory as `loss`, and needs no `prepare`, to size batches for a GPU."""
        return model.sample(noise, model.network.make_stand_in(noise)).sum()


def sort_out_stages(
    stages: Sequence[Stage], sampling: Sampling, is_sampler_free: bool, examples: ImageSet
) -> tuple[list[Stage], dict[str, str]]:
    """Return the `stages` that can make a model for `sampling`, and for each of the others, by name, why not."""
    selected, obstacles = list[Stage](), {}
    for stage in stages:
        if obstacle := stage.find_obstacle(sampling, is_sampler_free, examples, selected):
            obstacles[stage.name] = obstacle
        else:
            selected.append(stage)
    return selected, obstacles


class StageModule(TrainingModule):
    """The Lightning module that trains a copy of `model` on the loss of a prepared `stage`."""

    def __init__(
        self, stage: Stage, model: Model, recipe: TrainingRecipe, key: keys.Key, hidden_lr_factor: float = 1.0
    ) -> None:
        super().__init__(model.network.clone(), recipe, key)
        self.stage, self.sampling = stage, model.sampling
        self.momentum, self.hidden_lr_factor = stage.momentum, hidden_lr_factor

    @property
    def trained(self) -> nn.Module:
        """The network, and any parameters of the stage's own."""
        return nn.ModuleList([self.network, self.stage])

    def loss(self, batch: Any) -> Tensor:
        """Return the stage's loss for the network that is being trained."""
        return self.stage.loss(Model(self.network, self.sampling, (*self.key, "leaps", self.step)), batch)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take an optimiser step, and then let the stage update its state."""
        super().optimizer_step(*args, **kwargs)
        self.stage.end_step()
