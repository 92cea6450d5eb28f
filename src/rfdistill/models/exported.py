"""Exported models: one network that plain diffusers loads, or a weighted sum of several."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import Shape, to_bytes
from rfdistill.errors import require
from rfdistill.flow.fields import Combination, Field, Weights
from rfdistill.flow.sampler import sample_batches
from rfdistill.models import folders
from rfdistill.models.head import find_head
from rfdistill.models.network import Form, Network
from rfdistill.runtime.hardware import Speed, choose_dtype
from rfdistill.settings.checks import one_of
from rfdistill.settings.experiment import PRECISIONS
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_versioned


@dataclass(frozen=True)
class FlowModel:
    """An exported model. `field(x, t, labels)` is its velocity, from noise at t = 0 to data at t = 1.

    `classes` is None for an unconditional model; `nfe` is the number of Euler steps that it was scored at.
    """

    field: Field
    shape: Shape
    classes: list[str] | None
    nfe: int
    device: torch.device

    def sample(
        self, n: int, nfe: int | None = None, labels: Sequence[int] | None = None, seed: int = 0, batch_size: int = 64
    ) -> Tensor:
        """uint8 images `[n, C, H, W]`. `labels` is repeated to length n; by default it is every class."""
        return torch.cat(list(self.stream(n, nfe, labels, seed, batch_size)))

    def stream(
        self, n: int, nfe: int | None, labels: Sequence[int] | None, seed: int, batch_size: int
    ) -> Iterator[Tensor]:
        """As `sample`, one batch at a time."""
        key, steps, y = (seed, "sample"), nfe or self.nfe, self.labels(n, labels)
        batches = sample_batches(self.field, key, range(n), self.shape, steps, y, batch_size, self.device)
        return (to_bytes(batch).cpu() for batch in batches)

    def labels(self, n: int, cycle: Sequence[int] | None = None) -> Tensor | None:
        if self.classes is None:
            require(cycle is None, "This model is unconditional: leave labels unset.")
            return None
        known = range(len(self.classes))
        cycle = known if cycle is None else cycle
        require(
            len(cycle) and all(label in known for label in cycle),
            f"labels={list(cycle)} does not fit this model: use numbers from 0 to {known[-1]}.",
        )
        return torch.tensor(list(cycle))[torch.arange(n) % len(cycle)]


def load_model(path: str | PathLike[str], device: str | torch.device = "cpu", precision: str = "32") -> FlowModel:
    """Load a run's `model/` folder, or the one inside the run directory `path`.

    `precision` is "32", "bf16", "16", or "auto" for the fastest that the device has.
    """
    folder, device = Path(path).expanduser(), torch.device(device)
    one_of("precision", str(precision), PRECISIONS)
    speed = Speed(choose_dtype(str(precision), device))
    if (folder / "model" / folders.MANIFEST).is_file():
        folder = folder / "model"
    manifest = read_versioned(folder / folders.MANIFEST) if (folder / folders.MANIFEST).is_file() else {}
    require("weights" in manifest, f"{folder} is no exported model: give the model/ folder of a finished run.")
    convention = manifest["convention"], manifest["time_scale"]
    fields = {name: folders.load(folder / name, *convention).at(speed).placed(device) for name in manifest["weights"]}
    channels, height, width = manifest["shape"]
    field = Combination(manifest["weights"], fields)
    return FlowModel(field, (channels, height, width), manifest["classes"], manifest["nfe"], device)


def export(
    folder: Path,
    weights: Weights,
    networks: Mapping[str, Network],
    description: Mapping[str, Any],
    card: str,
    like: Form,
) -> None:
    """Write the field Σ weights·networks. `description` has its `shape`, `classes` and `nfe`.

    One network takes the form `like` that the teacher came in, so that it can replace it.
    """
    (name, (weight, *varying)), *others = weights.items()
    network = networks[name]
    single = None if others or varying else _scaled(network, weight, description["shape"])
    with atomic.folder(folder) as temporary:
        if single is not None:
            weights = {like.deliver(single.module, temporary): [1.0]}
        else:
            for place in weights:
                like.keep(networks[place].module, temporary / place)
        manifest = {"format_version": FORMAT_VERSION, **network.convention.record(), "weights": weights}
        atomic.write_json(temporary / folders.MANIFEST, {**manifest, **description})
        atomic.write_text(temporary / "README.md", card)


def _scaled(network: Network, factor: float, shape: Shape) -> Network | None:
    if factor == 1:
        return network
    head = find_head(network, shape)
    return head.replaced(network, factor * head.coefficients(network)) if head else None
