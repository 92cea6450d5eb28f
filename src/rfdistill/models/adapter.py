"""The interface that each way of building, calling and saving a module implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor, nn

from rfdistill.errors import UserError
from rfdistill.flow.conditions import NO_PROCESSORS, Processors
from rfdistill.flow.sampling import Sampling
from rfdistill.models.conditioning import ModelCondition

if TYPE_CHECKING:
    from rfdistill.models.network import Network


class ModelAdapter(ABC):
    """Knows how one kind of module is built, called, saved and exported in its owner's format."""

    # A diffusers class gives every weight a gradient, and takes any memory layout. A user's own may not.
    is_builtin: ClassVar[bool] = False
    library: ClassVar[str | None] = None  # that samples the model in a loop of its own, and can take no sampler of ours

    @property
    def processors(self) -> Processors:
        """What the model's own library puts before its conditions and after its samples."""
        return NO_PROCESSORS

    @property
    def usual_null_class(self) -> int | None:
        """The label that stands for no class in this kind of module, if it has one by construction."""
        return None

    @property
    def scheduler_config(self) -> dict[str, Any]:
        """The config of a diffusers scheduler that the model builds for itself, if it does."""
        return {}

    @property
    @abstractmethod
    def is_conditional(self) -> bool:
        """Whether the module is given class labels."""

    @property
    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """All that decides the module's function apart from its weights, as JSON."""

    @abstractmethod
    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
        """Run `module` on `x`, with `time` and `labels` already in its own convention, and return its raw output."""

    @abstractmethod
    def render_call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> list[str]:
        """Return `call` as the lines of a function of `(module, x, t, condition)`. It may be run on these inputs."""

    @abstractmethod
    def build(self) -> nn.Module:
        """Build a module of this kind with new weights, drawn from torch's global generator."""

    @abstractmethod
    def save(self, module: nn.Module, folder: Path) -> None:
        """Write `module` into `folder` without loss, for a later stage or a restart."""

    @abstractmethod
    def load(self, folder: Path) -> nn.Module:
        """Read the module that `save` wrote into `folder`."""

    @abstractmethod
    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write `module` into `folder` in the format that it came in, so that it can replace the original.

        Returns the subfolder that holds the network, and the fields that the manifest needs to open it.
        """

    def get_own_sampling(self, network: "Network") -> Sampling | None:
        """Return how the model's own library samples `network`, if that has been recorded."""
        return None

    def fit_to_loader(self, network: "Network", requested: Sampling) -> Sampling:
        """Return `requested` Euler steps, moved to where the model's own library can take them."""
        return requested

    def prepare_export(self, network: "Network", sampling: Sampling) -> "Network":
        """Return `network` as `export` is to write it, so that its own library samples it as `sampling` does."""
        return network

    def export_component(self, module: nn.Module, folder: Path) -> dict[str, Any]:
        """Write `module` as one network of an exported mixture, and return the fields of its manifest."""
        self.save(module, folder)
        return self.manifest_fields()

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        """Return `module` with its weights rounded to the dtypes that `export` writes."""
        return module

    def manifest_fields(self) -> dict[str, Any]:
        """Return the fields that a manifest needs to open what `save` wrote."""
        return {}

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> "ModelAdapter":
        """Return the adapter that calls the module as `manifest` records. A kind with one call returns itself."""
        return self

    def allows_call(self, manifest: Mapping[str, Any]) -> bool:
        """Say whether the call that `manifest` records agrees with what the user has set."""
        return True

    def list_stored_tensors(self, module: nn.Module) -> list[tuple[str, Tensor]]:
        """Return, by name, the tensors that came with `module` and may be no weights, such as a schedule's betas."""
        return list(module.named_buffers())

    def give_up(self, message: str) -> UserError:
        """Return the error for a module that does not behave as it must, with any way to call it differently."""
        return UserError(message)

    def expected_input(self) -> tuple[int | None, list[int] | None]:
        """Return the channels and the [height, width] that the module was built for, each None if it does not say."""
        return None, None

    @abstractmethod
    def bind_input(
        self, module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor] = {}
    ) -> "ModelAdapter":
        """Return the adapter that runs `module` on points of `shape`, or raise `UserError` if it cannot run.

        `conditions` has one row of each condition that the module is to be given, as it would take them.
        """

    @abstractmethod
    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """Return the size of the module's table of labels, or None if that cannot be told."""
