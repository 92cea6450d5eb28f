"""Loading and sampling exported models: one network in its original format, or a weighted sum of several."""

import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from rfdistill.data.space import PixelRange, Space, makes_images, to_samples
from rfdistill.errors import require
from rfdistill.flow.conditions import ConditionSource, RepeatedConditions
from rfdistill.flow.fields import VelocityField, WeightedSum, get_rules
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import make_space
from rfdistill.models.formats import folders
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, choose_dtype
from rfdistill.settings.checks import MAX_SAMPLES, MAX_STEPS, check_count, check_one_of
from rfdistill.settings.experiment import PRECISIONS
from rfdistill.settings.teacher import NetworkSource

log = logging.getLogger(__name__)

_SAMPLING_FIELDS = ("nfe", "sampler", "shift", "guidance", "start")
START_FILE = "start.safetensors"


@dataclass(frozen=True)
class FlowModel:
    """An exported flow matching model, ready to sample from. `load_model` returns one.

    `nfe`, `sampler`, `shift` and `guidance` are the settings that it was scored with, and the defaults of `sample`.

    Attributes:
        field: The velocity data − noise, as `field(x, t, labels)`, from noise at t = 0 to data at t = 1. x is
            `[B, *point_shape]`, t is `[B]`, and labels is `[B]`, a dictionary of conditions or None, all on `device`.
        shape: The shape of a sample, which for an image is `(C, H, W)`.
        classes: The class names in the order of their labels, or None for an unconditional model.
        nfe: The number of sampler steps. A step may cost several network calls: see `sampling.calls`.
        device: Where the networks run.
        sampler: The ODE solver's name, such as "euler", "heun" or "dopri5".
        shift: The timestep shift. 1 spaces the steps evenly, and more moves them towards the noise.
        start: The time to which a closed-form Gaussian flow carries the noise, before the first step. 0 is none.
        guidance: The scale of classifier-free guidance. 1 is none.
        tuned: Whether the model was optimized for those four settings, so that it may do worse with others.
        has_null: Whether the model has a null class ("no label"), which guidance needs.
        space: The pixel range or autoencoder that the flow runs in. `space.decode(x)` gives images in about [−1, 1].
        point_shape: The shape of one x: that of the latents for a latent model, else `shape`. None means `shape`.
        solver: The times and coefficients of a solver that `improve` fitted or chose, if any. They hold for the
            model's own steps, sampler, shift and start: with others, the sampler is "multistep" unless you name one.
        conditioning: For a model that takes conditions, `conditioning.shapes` has the shape of one row of each.

    Example:
        >>> import torch
        >>> import rfdistill
        >>> model = rfdistill.load_model("runs/demo/model")
        >>> model.shape, len(model.classes)
        ((1, 8, 8), 10)
        >>> x, t, labels = torch.randn(2, *model.point_shape), torch.tensor([0.0, 0.5]), torch.tensor([3, 7])
        >>> model.field(x, t, labels).shape
        torch.Size([2, 1, 8, 8])
    """

    field: VelocityField
    shape: tuple[int, ...]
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
    start: float = 0.0
    solver: LinearSolver | None = None
    conditioning: Conditioning | None = None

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
        start: float | None = None,
        conditions: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """Generate `n` images.

        Args:
            n: How many images: from 1 to 10 million, and no more than fill half of the machine's memory.
            nfe: The number of sampler steps. None keeps the model's, as it does for `sampler`, `shift` and `guidance`.
            labels: Class indices, repeated to length `n`. By default, every class in turn.
            seed: Seeds the noise. Image i starts from the same noise whatever `n` and `batch_size` are.
            batch_size: How many images go through the network at once.
            sampler: The ODE solver's name, such as "euler", "heun" or "dopri5".
            shift: The timestep shift. Above 1, it moves the steps towards the noise.
            start: The time to which the Gaussian start carries the noise, if the model holds one. 0 is none.
            guidance: The scale of classifier-free guidance. 1 is none.
            conditions: For a model that takes them, a tensor for each, whose rows are repeated to length `n`. A uint8
                image is scaled as in training, and floats are passed as they are.

        Returns:
            uint8 images `[n, C, H, W]`, or floats `[n, *shape]` if the model makes no images, on the CPU.

        Raises:
            UserError: If a sampling setting is invalid, the labels or conditions do not fit the model, or guidance is
                asked of a model without a null class.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> images = model.sample(4, nfe=2, labels=[3, 7], seed=0)
            >>> images.shape, images.dtype
            (torch.Size([4, 1, 8, 8]), torch.uint8)
        """
        check_count("n", n, 1, MAX_SAMPLES)
        require(
            2 * n * self.sample_bytes
            <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),  # joining copies them
            f"n={n} samples take {n * self.sample_bytes / 1e9:,.0f} GB, over half of the memory: use stream.",
        )
        model = self.with_sampling(nfe, sampler, shift, guidance, start)
        batches = model.stream(n, nfe=None, labels=labels, seed=seed, batch_size=batch_size, conditions=conditions)
        return torch.cat(list(batches))

    @property
    def sample_bytes(self) -> int:
        """The size of one sample that `sample` returns.

        Example:
            >>> import rfdistill
            >>> rfdistill.load_model("runs/demo/model").sample_bytes
            64
        """
        return math.prod(self.shape) * (1 if makes_images(self.space) else 4)

    @property
    def sampling(self) -> Sampling:
        """The model's `nfe`, `sampler`, `shift` and `guidance` as one `Sampling`, which also gives the time grid.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> sampling = model.with_sampling(4, sampler="euler", shift=1.0).sampling
            >>> sampling.times, sampling.calls
            ([0.0, 0.25, 0.5, 0.75, 1.0], 4)
        """
        return Sampling(self.nfe, self.sampler, self.shift, self.guidance, self.start, self.solver)

    def with_sampling(
        self,
        nfe: int | None,
        sampler: str | None = None,
        shift: float | None = None,
        guidance: float | None = None,
        start: float | None = None,
    ) -> "FlowModel":
        """Return the same model with other default sampling settings. An argument that is None keeps its value.

        Logs a warning if the model is `tuned` and the settings change. `sampled_with` is an alias.

        Args:
            nfe: The number of sampler steps.
            sampler: The ODE solver's name, such as "euler", "heun" or "dopri5".
            shift: The timestep shift. Above 1, it moves the steps towards the noise.
            start: The time to which the Gaussian start carries the noise, if the model holds one. 0 is none.
            guidance: The scale of classifier-free guidance. 1 is none.

        Returns:
            A new `FlowModel` that shares this one's networks.

        Raises:
            UserError: If a setting is invalid, or guidance is asked of a model without a null class.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> heun = model.with_sampling(8, sampler="heun")
            >>> heun.nfe, heun.sampler
            (8, 'heun')
        """
        check_count("nfe", nfe, 1, MAX_STEPS)
        requested = dict(zip(_SAMPLING_FIELDS, (nfe, sampler, shift, guidance, start), strict=True))
        changes: dict[str, Any] = {key: value for key, value in requested.items() if value is not None}
        changed = replace(self, **changes)
        if self.solver and replace(changed, guidance=self.guidance) != self:
            is_named = changed.sampler in SAMPLERS or changed.sampler != self.sampler
            changed = replace(changed, sampler=changed.sampler if is_named else "multistep", solver=None)
        require(
            changed.guidance == 1 or self.has_null,
            "This model has no null class, so it cannot be guided: leave guidance unset.",
        )
        require(
            not changed.start or get_rules(self.field).start,
            "This model holds no Gaussian start: leave start unset, or make the model with eval.start.",
        )
        if changed.sampling != self.sampling and (self.tuned or self.solver):
            log.warning("This model was made for %s, and may do worse with %s.", self.sampling, changed.sampling)
        return changed

    sampled_with = with_sampling  # a released alias

    def stream(
        self,
        n: int,
        nfe: int | None,
        labels: Sequence[int] | None,
        seed: int,
        batch_size: int,
        start: int = 0,
        conditions: Mapping[str, Any] | None = None,
    ) -> Iterator[Tensor]:
        """Generate the images of `sample` one batch at a time, so that they need not all fit in memory.

        Args:
            n: The index to stop before: the images are numbers `start` to `n` − 1.
            nfe: The number of sampler steps, or None for the model's. `with_sampling` changes the other settings.
            labels: Class indices, repeated to length `n` from image 0, or None for every class in turn.
            seed: Seeds the noise. Image i starts from the same noise whatever `start` and `batch_size` are.
            batch_size: The most images in a batch.
            start: The index of the first image, to resume an interrupted job.
            conditions: A tensor for each of the model's conditions, as in `sample`.

        Returns:
            An iterator over batches of uint8 images `[B, C, H, W]`, or of other samples, on the CPU.

        Raises:
            UserError: If `n` or `nfe` is out of range, or the labels or conditions do not fit the model.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> [len(batch) for batch in model.stream(5, nfe=2, labels=None, seed=0, batch_size=2)]
            [2, 2, 1]
        """
        sampling = self.with_sampling(nfe).sampling
        shape = self.point_shape or self.shape
        all_labels: ConditionSource | None = self.labels(n, labels)
        processors = get_rules(self.field).processors
        if self.conditioning:
            names = ", ".join(processors.shapes or self.conditioning.shapes)
            require(
                isinstance(conditions, Mapping) and conditions, f"This model needs {names}: give that in conditions."
            )
            all_labels = RepeatedConditions(
                self.conditioning.check(processors.encode(conditions or {}), "conditions"), n
            )
        else:
            require(conditions is None, "This model takes no conditions: leave them unset.")
        batches = sample_batches(
            self.field, (seed, "sample"), range(start, n), shape, sampling, all_labels, batch_size, self.device
        )
        return (processors.decode(to_samples(self.space, batch)).cpu() for batch in batches)

    def labels(self, n: int, cycle: Sequence[int] | None = None) -> Tensor | None:
        """Return the class label that each of `n` generated images gets.

        Args:
            n: How many labels.
            cycle: The class indices to repeat, as the `labels` of `sample`. By default, every class in turn.

        Returns:
            An integer tensor `[n]`, or None for an unconditional model.

        Raises:
            UserError: If `cycle` is empty, holds an index that is no class, or is given to an unconditional model.

        Example:
            >>> import rfdistill
            >>> model = rfdistill.load_model("runs/demo/model")
            >>> model.labels(5, [3, 7])
            tensor([3, 7, 3, 7, 3])
        """
        check_count("n", n, 0, MAX_SAMPLES)
        if self.classes is None:
            require(
                cycle is None,
                f"This model {'takes conditions' if self.conditioning else 'is unconditional'}: leave labels unset.",
            )
            return None
        valid = range(len(self.classes))
        cycle = valid if cycle is None else cycle
        require(
            len(cycle) and all(label in valid for label in cycle),
            f"labels={list(cycle)} does not fit this model: use numbers from 0 to {valid[-1]}.",
        )
        return torch.tensor(list(cycle))[torch.arange(n) % len(cycle)]


def find_model_folder(path: str | PathLike[str]) -> Path:
    """Return the `model/` folder inside `path` if it is a run directory with an export, and else `path` itself."""
    folder = Path(path).expanduser()
    return folder / "model" if (folder / "model" / folders.MANIFEST).is_file() else folder


def read_start(folder: Path, device: str | torch.device = "cpu") -> GaussianStart | None:
    """Return the Gaussian start of the export in `folder`, on `device`, or None if it holds none."""
    return GaussianStart(**load_file(folder / START_FILE, str(device))) if (folder / START_FILE).exists() else None


def load_model(
    path: str | PathLike[str],
    device: str | torch.device = "cpu",
    precision: str = "32",
    network: Any = None,
    args: Any = None,
    call: Any = None,
) -> FlowModel:
    """Load the model that a finished run exported.

    Args:
        path: The run's `model/` folder, or the run directory that holds it.
        device: Where the networks run.
        precision: "32", "bf16", "16" (CUDA only), or "auto" for the fastest that the device has. A model whose sampler
            is the adaptive "dopri5" always runs in float32.
        network: Only for a network that is no diffusers class, since an export never decides what is imported: its
            name as in `teacher.network` (such as "path/to/file.py:Net"), its class or function, or a module to copy.
        args: The constructor's arguments for `network`, as a dict or the path of a YAML or JSON file. By default,
            those that the run had.
        call: Only for a model that was called through a function of yours: that function, or its name as in
            `teacher.call`.

    Returns:
        A `FlowModel` with frozen weights, which samples by default with the settings that it was scored with.

    Raises:
        UserError: If `path` holds no exported model, `precision` is unknown or unavailable on `device`, or `network`
            is missing, is given for a diffusers model, or does not fit the weights.

    Example:
        >>> import rfdistill
        >>> model = rfdistill.load_model("runs/demo/model")
        >>> model.sample(2, nfe=2).shape
        torch.Size([2, 1, 8, 8])
    """
    folder, device = find_model_folder(path), torch.device(device)
    check_one_of("precision", str(precision), PRECISIONS)
    precision_config = PrecisionConfig(choose_dtype(str(precision), device))
    manifest = folders.read_manifest(folder) if folder.is_dir() else {}
    require("weights" in manifest, f"{folder} is no exported model: give the model/ folder of a finished run.")
    # An adaptive sampler would take rounding for error, and its steps would shrink without end.
    precision_config = FLOAT32 if manifest.get("sampler") == "dopri5" else precision_config
    # Without `weights`, so that each subfolder loads as a single network.
    network_manifest = {key: value for key, value in manifest.items() if key != "weights"}
    require(call is None or "function" in manifest, "This model is called through no function: leave call unset.")
    source = NetworkSource(network, args, call=call, key="network")
    start = read_start(folder, device)
    fields = {
        name: folders.load_network(folder / name, source, network_manifest)
        .with_precision(precision_config)
        .with_start(start)
        .to_device(device)
        for name in manifest["weights"]
    }
    convention = Convention.from_record(manifest)
    vae = Autoencoder.load(str(folder / "vae"), device) if convention.latent_scale else None
    first = next(iter(fields.values()))
    return FlowModel(
        field=WeightedSum(manifest["weights"], fields),
        shape=tuple(manifest["shape"]),
        classes=manifest["classes"],
        device=device,
        **{key: manifest[key] for key in (*_SAMPLING_FIELDS, "tuned") if key in manifest},
        solver=LinearSolver.from_record(manifest["solver"]) if "solver" in manifest else None,
        has_null=first.has_null_class,
        conditioning=first.conditioning,
        space=make_space(convention, vae),
        point_shape=tuple(manifest.get("point_shape", manifest["shape"])),
    )
