"""Exported models: one network that its owner's code loads, or a weighted sum of several."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.data.images import Shape, quantize_pixels
from rfdistill.data.space import PixelRange, Space
from rfdistill.errors import require
from rfdistill.flow.fields import FieldWeights, VelocityField, WeightedSum
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import make_space
from rfdistill.models.formats import folders, pipelines
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.head import find_head
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, choose_dtype
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.experiment import PRECISIONS
from rfdistill.settings.teacher import NetworkSource
from rfdistill.storage import atomic

log = logging.getLogger(__name__)

_SAMPLING = ("nfe", "sampler", "shift", "guidance")


@dataclass(frozen=True)
class FlowModel:
    """An exported model. `field(x, t, labels)` is its velocity, from noise at t = 0 to data at t = 1.

    x is what the network sees: pixels in its own range, or latents, of `point_shape`. `shape` is that of an image.
    `classes` is None for an unconditional model. `nfe`, `sampler`, `shift` and `guidance` are what it was scored
    with, and if it is `tuned`, what it was made for.
    """

    field: VelocityField
    shape: Shape
    classes: list[str] | None
    nfe: int
    device: torch.device
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0
    tuned: bool = False
    has_null: bool = False
    space: Space = PixelRange()  # noqa: RUF009
    point_shape: tuple[int, ...] | None = None

    def sample(
        self,
        n: int,
        nfe: int | None = None,
        labels: Sequence[int] | None = None,
        seed: int = 0,
        batch_size: int = 64,
        sampler: str | None = None,
        shift: float | None = None,
        guidance: float | None = None,
    ) -> Tensor:
        """uint8 images `[n, C, H, W]`. `labels` is repeated to length n; by default it is every class."""
        model = self.with_sampling(nfe, sampler, shift, guidance)
        return torch.cat(list(model.stream(n, None, labels, seed, batch_size)))

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.nfe, self.sampler, self.shift, self.guidance)

    def with_sampling(
        self, nfe: int | None, sampler: str | None = None, shift: float | None = None, guidance: float | None = None
    ) -> "FlowModel":
        """What is None stays as it is."""
        given = dict(zip(_SAMPLING, (nfe, sampler, shift, guidance), strict=True))
        changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        changed = replace(self, **changes)
        require(
            changed.guidance == 1 or self.has_null,
            "This model has no label that means no class, so it cannot be guided: leave guidance unset.",
        )
        if changed.sampling != self.sampling and self.tuned:
            log.warning("This model was made for %s, and may do worse with %s.", self.sampling, changed.sampling)
        return changed

    sampled_with = with_sampling  # its name in release 6885456

    def stream(
        self, n: int, nfe: int | None, labels: Sequence[int] | None, seed: int, batch_size: int, start: int = 0
    ) -> Iterator[Tensor]:
        """As `sample`, one batch at a time, from image number `start`."""
        sampling, shape, y = self.with_sampling(nfe).sampling, self.point_shape or self.shape, self.labels(n, labels)
        batches = sample_batches(
            self.field, (seed, "sample"), range(start, n), shape, sampling, y, batch_size, self.device
        )
        return (quantize_pixels(self.space.decode(batch)).cpu() for batch in batches)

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


def find_model_folder(path: str | PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    return folder / "model" if (folder / "model" / folders.MANIFEST).is_file() else folder


def load_model(
    path: str | PathLike[str],
    device: str | torch.device = "cpu",
    precision: str = "32",
    network: Any = None,
    args: Any = None,
) -> FlowModel:
    """Load a run's `model/` folder, or the one inside the run directory `path`.

    `precision` is "32", "bf16", "16", or "auto" for the fastest that the device has. A network that is no diffusers
    class needs `network` again: its name as in `teacher.network`, its class, or such a module. `args` defaults to the
    arguments that the run had.
    """
    folder, device = find_model_folder(path), torch.device(device)
    check_one_of("precision", str(precision), PRECISIONS)
    speed = PrecisionConfig(choose_dtype(str(precision), device))
    manifest = folders.read_manifest(folder) if folder.is_dir() else {}
    require("weights" in manifest, f"{folder} is no exported model: give the model/ folder of a finished run.")
    # An adaptive sampler would take rounding for error, and its steps would shrink without end.
    speed = FLOAT32 if manifest.get("sampler") == "dopri5" else speed
    own = {key: value for key, value in manifest.items() if key != "weights"}
    fields = {
        name: folders.load_network(folder / name, NetworkSource(network, args, key="network"), own)
        .with_precision(speed)
        .to_device(device)
        for name in manifest["weights"]
    }
    convention = Convention.from_record(manifest)
    vae = Autoencoder.load(str(folder / "vae"), device) if convention.latent_scale else None
    channels, height, width = manifest["shape"]
    return FlowModel(
        WeightedSum(manifest["weights"], fields),
        (channels, height, width),
        manifest["classes"],
        device=device,
        **{key: manifest[key] for key in (*_SAMPLING, "tuned") if key in manifest},
        has_null=convention.null_class is not None,
        space=make_space(convention, vae),
        point_shape=tuple(manifest.get("point_shape", manifest["shape"])),
    )


@dataclass(frozen=True)
class ExportInfo:
    """What an export needs beside its networks: the fields of `FlowModel` with these names."""

    shape: tuple[int, ...]
    point_shape: tuple[int, ...]
    classes: list[str] | None
    sampling: Sampling
    tuned: bool = False

    def to_record(self) -> dict[str, Any]:
        values = asdict(self)
        return values.pop("sampling") | values


def export_model(
    folder: Path,
    weights: FieldWeights,
    networks: Mapping[str, Network],
    description: ExportInfo,
    card: str,
    vae: Autoencoder | None = None,
) -> None:
    """Write the field Σ weights·networks, each in the form that it came in. A single one can replace the original."""
    (name, (weight, *varying)), *others = weights.items()
    network = networks[name]
    single = None if others or varying else _scaled(network, weight, description.point_shape)
    with atomic.create_folder(folder) as temporary:
        if single is not None:
            place, record = network.adapter.export(single, temporary)
            weights = {place: [1.0]}
            pipelines.write_scheduler_shift(temporary, description.sampling.shift)
        else:
            for name in weights:
                record = networks[name].adapter.export_component(networks[name].module, temporary / name)
                folders.write_manifest(temporary / name, networks[name], record)
        if vae and not (temporary / "vae").exists():
            vae.save(temporary / "vae")
        folders.write_manifest(temporary, network, {**record, "weights": weights, **description.to_record()})
        atomic.write_text(temporary / "README.md", card)


def _scaled(network: Network, factor: float, shape: tuple[int, ...]) -> nn.Module | None:
    if factor == 1:
        return network.module
    head = find_head(network, shape) if network.convention.prediction.endswith("velocity") else None
    return head.with_coefficients(network, factor * head.get_coefficients(network)).module if head else None
