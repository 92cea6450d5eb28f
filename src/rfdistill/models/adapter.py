"""The interface that each way of building, calling and saving a module implements."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor, nn


class ModelAdapter(ABC):
    """One kind of module: how its owner builds, calls and saves it."""

    # Known code gives every weight a gradient, and takes any memory layout. A user's own may not.
    is_builtin: ClassVar[bool] = False

    @property
    @abstractmethod
    def is_conditional(self) -> bool: ...

    @property
    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """What decides the function beside the weights, as JSON."""

    @abstractmethod
    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        """The module's own output, for its own time and labels."""

    @abstractmethod
    def build(self) -> nn.Module:
        """With new weights, from torch's global generator."""

    @abstractmethod
    def save(self, module: nn.Module, folder: Path) -> None:
        """Write it without loss, for a later stage or a restart."""

    @abstractmethod
    def load(self, folder: Path) -> nn.Module:
        """What `keep` wrote."""

    @abstractmethod
    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write it as it came, so that it can replace the original. Returns its place in `folder`, and its record."""

    def export_component(self, module: nn.Module, folder: Path) -> dict[str, Any]:
        """As one network of a mixture."""
        self.save(module, folder)
        return self.manifest_fields()

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        """With the rounding that `deliver` does."""
        return module

    def manifest_fields(self) -> dict[str, Any]:
        """What a manifest needs to open what `keep` wrote."""
        return {}

    def expected_input(self) -> tuple[int | None, list[int] | None]:
        """The channels and size of its input, where it says."""
        return None, None

    @abstractmethod
    def bind_input(self, module: nn.Module, shape: tuple[int, ...], classes: int) -> "ModelAdapter":
        """The form that runs on such points. It refuses if there is none."""

    @abstractmethod
    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """How many labels it has, if that can be told."""
