"""Which conditions a network takes, and what it is given for no condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from rfdistill.data.images import format_shape
from rfdistill.data.reading import read_conditions
from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.path import broadcast_like
from rfdistill.storage import atomic
from rfdistill.storage.formats import weights_digest

NULL_FILE = "null_condition.safetensors"

_DTYPES = {"float32": torch.float32, "int64": torch.int64, "uint8": torch.uint8, "bool": torch.bool}

ModelCondition: TypeAlias = Tensor | Mapping[str, Any] | None  # a module's own labels, or its arguments by name


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The conditions that a network takes. `example` has one row of each, with which the network can be tried.

    `null` is the row that stands for no condition in guidance. A condition that it leaves out is kept as it is. If
    `null_is_none`, the network is given None for each instead. `order` is that in which it gets them, whatever the
    order of a dictionary or file: by default the example's, and a copy with another example keeps it.
    """

    example: Conditions
    null: Mapping[str, Tensor] | None = None
    null_is_none: bool = False
    order: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Put the example's conditions in `order`."""
        tensors = {name: self.example.tensors[name] for name in self.order or self.example.tensors}
        object.__setattr__(self, "example", Conditions(tensors))
        object.__setattr__(self, "order", tuple(tensors))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one row of each condition."""
        return {name: tuple(tensor.shape[1:]) for name, tensor in self.example.tensors.items()}

    @property
    def has_null(self) -> bool:
        """Whether the network can be called for no condition, which guidance needs."""
        return self.null_is_none or self.null is not None

    def with_null(self, setting: str) -> "Conditioning":
        """Return a copy with the null condition that `teacher.null_condition` names: "zeros", "none" or a file."""
        if setting == "none":
            return Conditioning(self.example, null_is_none=True)
        if setting == "zeros":
            # Zeros of what the network sees, so an image is floats here.
            zeros = self.example.map(lambda row: torch.zeros_like(row.float() if row.dtype == torch.uint8 else row))
            return Conditioning(self.example, zeros.tensors)
        path = Path(setting).expanduser()
        require(path.exists(), f"teacher.null_condition={setting} is no file: give one with one row, zeros or none.")
        null = self.check(read_conditions(path, self.shapes), str(path), needs_all=False)
        require(len(null) == 1, f"{path} has {len(null)} rows, and a null condition is one: keep that one.")
        return Conditioning(self.example, null.tensors)

    def check(self, tensors: Mapping[str, Any], source: str, needs_all: bool = True) -> Conditions:
        """Return the `tensors` of `source` in the network's types, or raise `UserError` if one does not fit it."""
        shapes, checked = self.shapes, {}
        for name in shapes if needs_all else ():
            require(name in tensors, f"The model needs {name}, and {source} has only {', '.join(tensors)}: add it.")
        for name, value in tensors.items():
            require(name in shapes, f"{source} has {name}, and the model takes only {', '.join(shapes)}: remove it.")
            tensor, dtype = torch.as_tensor(value).detach().cpu(), self.example.tensors[name].dtype
            require(
                tensor.ndim and len(tensor) and tensor.shape[1:] == shapes[name],
                f"{name} in {source} has the shape {list(tensor.shape)}, and the model takes rows of "
                f"{format_shape(shapes[name])}: pad or reshape it.",
            )
            is_image = len(shapes[name]) == 3 and torch.uint8 in (dtype, tensor.dtype)
            checked[name] = tensor.to(
                dtype if not is_image else torch.uint8 if tensor.dtype == torch.uint8 else torch.float32
            )
        require(
            len({len(tensor) for tensor in checked.values()}) == 1,
            f"The conditions in {source} have different numbers of rows: give each the same.",
        )
        return Conditions(checked)

    def repeat_example(self, count: int, device: torch.device) -> Conditions:
        """Return `count` copies of the example, on `device`."""
        return self.example[[0] * count].to(device)

    def to_arguments(self, conditions: Conditions, pixels: PixelRange) -> dict[str, Any]:
        """Return `conditions` as the module takes them: images in the range `pixels`, and the null in dropped rows."""
        given_names = conditions.tensors.keys()
        names = [*(name for name in self.order if name in given_names), *sorted(given_names - self.order)]
        arguments = {name: _encode(conditions.tensors[name], pixels) for name in names}
        if (dropped := conditions.dropped) is False:
            return arguments
        require(self.has_null, "This model has no null condition: set teacher.null_condition when you make it.")
        if self.null is None:
            return dict.fromkeys(arguments)
        for name, row in self.null.items():
            given = arguments[name]
            null = _encode(row.to(given.device), pixels).expand_as(given)
            arguments[name] = (
                torch.where(broadcast_like(dropped, given), null, given) if isinstance(dropped, Tensor) else null
            )
        return arguments

    def to_record(self) -> dict[str, Any]:
        """Return the fields of a manifest: each condition's shape and type in order, and the null's digest."""
        layout = {
            name: {"shape": list(tensor.shape[1:]), "dtype": str(tensor.dtype).removeprefix("torch.")}
            for name, tensor in self.example.tensors.items()
        }
        null = weights_digest(self.null) if self.null else "none" if self.null_is_none else None
        return {"conditions": layout, "null_condition": null}

    def save_null(self, folder: Path) -> None:
        """Write the null condition into `folder`, if it is a row."""
        if self.null:
            atomic.write_bytes(folder / NULL_FILE, save({name: row.contiguous() for name, row in self.null.items()}))

    @classmethod
    def from_manifest(cls, manifest: Mapping[str, Any], folder: Path) -> "Conditioning | None":
        """Return the conditioning that the `manifest` in `folder` records, or None. Its example is a stand-in."""
        if not manifest.get("conditions"):
            return None
        example = {
            name: torch.ones(1, *form["shape"], dtype=_DTYPES[form["dtype"]])
            for name, form in manifest["conditions"].items()
        }
        if manifest.get("null_condition") in (None, "none"):
            return cls(Conditions(example), null_is_none=manifest.get("null_condition") == "none")
        require((folder / NULL_FILE).is_file(), f"{folder} has lost {NULL_FILE}: restore it.")
        return cls(Conditions(example), load_file(folder / NULL_FILE))


def _encode(tensor: Tensor, pixels: PixelRange) -> Tensor:
    """Return an 8-bit image in the range `pixels`, or in [−1, 1] if that is for other channels. Others are as given."""
    if tensor.dtype != torch.uint8:
        return tensor
    return (pixels if max(len(pixels.mean), len(pixels.std)) <= tensor.shape[1] else PixelRange()).encode(tensor)
