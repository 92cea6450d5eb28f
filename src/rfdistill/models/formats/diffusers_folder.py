"""A diffusers `UNet2DModel` or `DiTTransformer2DModel`, and the folder that it is saved as."""

import copy
import inspect
import logging
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import diffusers
import torch
from diffusers.models.model_loading_utils import load_state_dict
from safetensors import SafetensorError
from torch import Tensor, nn

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.formats import pipelines
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

_WEIGHTS = "diffusion_pytorch_model"


@dataclass(frozen=True)
class _Saved:
    """How a model lay in `root`. `noted` is what another tool added to its config, such as an EMA's decay."""

    root: Path
    folder: Path
    variant: str | None
    safetensors: bool
    dtypes: dict[str, torch.dtype]
    noted: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class DiffusersAdapter(ModelAdapter):
    kind: Any
    config: dict[str, Any]
    saved: _Saved | None = None
    is_builtin = True

    @classmethod
    def from_model(cls, model: Any, saved: _Saved | None = None) -> "DiffusersAdapter":
        """With the constructor's arguments, and nothing that diffusers or another tool noted beside them."""
        known = inspect.signature(type(model).__init__).parameters
        return cls(type(model), {key: value for key, value in model.config.items() if key in known}, saved)

    @property
    def _is_unet(self) -> bool:
        return self.kind is diffusers.UNet2DModel

    @property
    def is_conditional(self) -> bool:
        if self._is_unet:
            return bool(self.config["num_class_embeds"] or self.config["class_embed_type"])
        return self.config["num_embeds_ada_norm"] > 1

    @property
    def architecture(self) -> dict[str, Any]:
        return self.config

    def expected_input(self) -> tuple[int | None, list[int] | None]:
        size = self.config["sample_size"]
        return self.config["in_channels"], [size, size] if isinstance(size, int) else size and list(size)

    def bind_input(self, module: nn.Module, shape: tuple[int, ...], classes: int) -> ModelAdapter:
        config, (channels, size) = self.config, self.expected_input()
        require(
            config["out_channels"] in (None, channels, *[2 * config["in_channels"]] * (not self._is_unet)),
            f"The teacher maps {channels} channels to {config['out_channels']}, so it is no flow: use a flow model.",
        )
        require(
            channels == shape[0] and size in (None, list(shape[1:])),
            f"The teacher takes {channels} channels at size {config['sample_size']}, and the data has "
            f"{shape[0]} at {shape[1]} × {shape[2]}: use its own data, or data=folder with no size or channels set.",
        )
        if self._is_unet:
            levels = len(config["block_out_channels"])
            factor = 2 ** (levels - 1)
            require(
                shape[1] % factor == 0 and shape[2] % factor == 0,
                f"A network of {levels} levels needs image sides that divide by {factor}, and the images are "
                f"{shape[1]} × {shape[2]}: set data.image_size to a multiple of {factor}, or use fewer levels.",
            )
            require(
                config["class_embed_type"] != "identity" and config["time_embedding_type"] != "learned",
                "The teacher takes class vectors or whole-number times: use one with class labels and continuous time.",
            )
        return self

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        return self.config["num_class_embeds"] if self._is_unet else self.config["num_embeds_ada_norm"] + 1

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        if self._is_unet:
            return module(x, time, labels, return_dict=False)[0]
        labels = torch.zeros_like(time, dtype=torch.long) if labels is None else labels
        return module(x, time, labels, return_dict=False)[0][:, : x.shape[1]]  # the rest is a variance

    def build(self) -> nn.Module:
        return self.kind(**self.config)

    def save(self, module: nn.Module, folder: Path) -> None:
        self._write(module.state_dict(), folder)

    def load(self, folder: Path) -> nn.Module:
        return read_diffusers_folder(folder)[0]

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        if (saved := self.saved) is None:
            self.save(module, folder)
            return ".", {}
        place = saved.folder.relative_to(saved.root)
        pipelines.copy_other_components(saved.root, saved.folder, folder)
        self._write(self._rounded(module), folder / place, variant=saved.variant, safe_serialization=saved.safetensors)
        if saved.noted:
            config = folder / place / "config.json"
            atomic.write_json(config, read_json(config) | saved.noted)
        return place.as_posix(), {}

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        rounded = copy.deepcopy(module)
        rounded.load_state_dict(self._rounded(module))
        return rounded

    def _rounded(self, module: nn.Module) -> dict[str, Tensor]:
        dtypes = self.saved.dtypes if self.saved else {}
        return {name: value.to(dtypes.get(name, value.dtype)) for name, value in module.state_dict().items()}

    def _write(self, state: dict[str, Tensor], folder: Path, **options: Any) -> None:
        # A new model from the bare config: contiguous weights, and no trace of the path that it was read from.
        with torch.device("meta"):
            model = self.kind(**self.config)
        model.load_state_dict({name: value.detach().cpu().contiguous() for name, value in state.items()}, assign=True)
        try:
            model.save_pretrained(folder, **options)
        except SafetensorError as error:  # how it reports a full disk
            raise OSError(f"Cannot write {folder} ({summarize_error(error)})") from error


def read_diffusers_folder(root: Path, part: str | None = None) -> tuple[nn.Module, ModelAdapter]:
    """The network of a model or pipeline folder, in float32."""
    folder = pipelines.find_network_folder(root, part)
    if part is None and "ema" in folder.name.split("_") and folder != root:
        log.info("Taking the EMA weights in %s (teacher.weights can name another part).", folder)
    config = read_config(folder)
    name = config.get("_class_name", "UNet2DModel")
    name = "DiTTransformer2DModel" if config.get("norm_type") == "ada_norm_zero" else name
    require(
        name in pipelines.NETWORKS,
        f"{folder} holds a {name}, and only a diffusers {' or '.join(pipelines.NETWORKS)} is known by its folder: "
        "for another class, give teacher.network and its weights file.",
    )
    files = sorted(file for file in folder.glob(f"{_WEIGHTS}*") if file.suffix != ".json")
    require(files, f"{folder} has no {_WEIGHTS}.safetensors: copy the weights beside config.json.")
    # As in diffusion_pytorch_model.fp16.safetensors, when there is no plain file.
    variants = {file: "".join(file.suffixes[:-1]).lstrip(".").partition("-")[0] for file in files}
    variant = min(variants.values())
    files = [file for file in files if variants[file] == variant]
    files = [file for file in files if file.suffix == ".safetensors"] or files
    safetensors = files[0].suffix == ".safetensors"
    model = load_strictly(getattr(diffusers, name), folder, variant=variant or None, use_safetensors=safetensors)
    dtypes = {key: value.dtype for file in files for key, value in load_state_dict(str(file)).items()}
    known = DiffusersAdapter.from_model(model).config
    noted = {key: value for key, value in config.items() if key not in known and not key.startswith("_")}
    return model, DiffusersAdapter.from_model(model, _Saved(root, folder, variant or None, safetensors, dtypes, noted))


def read_config(folder: Path) -> dict[str, Any]:
    path = folder / "config.json"
    require(
        path.is_file(),
        f"{folder} has no config.json: give a diffusers folder, or a checkpoint with teacher.network.",
    )
    config = read_json(path)
    require(
        isinstance(config, dict) and path.read_bytes().lstrip()[:1] == b"{" and b"\0" not in path.read_bytes(),
        f"{path} is in UTF-16 or starts with a byte-order mark, which diffusers cannot read: save it as UTF-8.",
    )
    return config


def load_strictly(kind: Any, place: Path | str, **options: Any) -> Any:
    try:
        with torch.random.fork_rng(devices=[]):  # it starts from random weights, without accelerate
            model, report = kind.from_pretrained(place, output_loading_info=True, low_cpu_mem_usage=False, **options)
    except (OSError, ValueError, RuntimeError, TypeError, KeyError, pickle.UnpicklingError) as error:
        raise UserError(
            f"The weights in {place} cannot be loaded ({summarize_error(error)}): "
            "check that they are whole, hold tensors only and match config.json."
        ) from error
    # diffusers would fill missing weights at random.
    odd = [*report["missing_keys"], *report["unexpected_keys"]]
    require(not odd, f"The weights in {place} do not match config.json, as in {odd[:3]}: save the model again.")
    return model.float()
