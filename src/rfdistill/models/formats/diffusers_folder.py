"""The adapter for one of diffusers' U-Nets or its `DiTTransformer2DModel`, and the reader of its folder."""

import copy
import inspect
import logging
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import diffusers
import torch
from diffusers.models.model_loading_utils import load_state_dict
from safetensors import SafetensorError
from torch import Tensor, nn

from rfdistill.data.images import format_shape
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow.sampling import Sampling
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.conditioning import ModelCondition
from rfdistill.models.formats import foreign_lora, pipelines
from rfdistill.models.network import Network
from rfdistill.models.stock_schedulers import align_with_ddim
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

SAMPLE = "<sample>"  # stands for the noisy sample among the conditions that are joined to it as channels

_ADDED_CONDITIONS = ("text_embeds", "time_ids", "image_embeds")  # which diffusers takes in a dictionary


@dataclass(frozen=True)
class _SavedLayout:
    """How a diffusers model was laid out on disk, so that an export can be written the same way.

    `root` is the folder that the user gave, and `folder` the model's: `root` itself, or a pipeline's subfolder.
    `extra_config` is what another tool added to its config, such as an EMA's decay.
    """

    root: Path
    folder: Path
    variant: str | None
    safetensors: bool
    dtypes: dict[str, torch.dtype]
    extra_config: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class DiffusersAdapter(ModelAdapter):
    """Builds, calls, saves and exports a diffusers model of the form `model_class(**config)`.

    `layout` is how it was stored, or None if it was not read from disk. `channels` is the order in which the sample
    and conditions are joined. It is empty if none is joined, or while that is not known.
    """

    model_class: Any
    config: dict[str, Any]
    layout: _SavedLayout | None = None
    channels: tuple[str, ...] = ()
    is_builtin = True

    @classmethod
    def from_model(cls, model: Any, layout: _SavedLayout | None = None) -> "DiffusersAdapter":
        """Return the adapter for a diffusers `model`.

        Its config keeps the constructor's arguments, and nothing that diffusers or another tool added to them.
        """
        parameters = inspect.signature(type(model).__init__).parameters
        return cls(type(model), {key: value for key, value in model.config.items() if key in parameters}, layout)

    @property
    def _is_unet(self) -> bool:
        return self.model_class is not diffusers.DiTTransformer2DModel

    @property
    def is_conditional(self) -> bool:
        if self._is_unet:
            return bool(self.config.get("num_class_embeds") or self.config.get("class_embed_type"))
        return self.config["num_embeds_ada_norm"] > 1

    @property
    def usual_null_class(self) -> int | None:
        return self.config["num_embeds_ada_norm"] if self.is_conditional and not self._is_unet else None

    @property
    def architecture(self) -> dict[str, Any]:
        """The model's constructor arguments."""
        return self.config

    def manifest_fields(self) -> dict[str, Any]:
        """Return the order of the joined channels, if there are any."""
        return {"channels": list(self.channels)} if self.channels else {}

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> ModelAdapter:
        """Return a copy that joins its channels as `manifest` records.

        One that has only conditions is of a network that was given the sample first, and then those in their order.
        """
        channels = manifest.get("channels") or replace(self, channels=()).list_channels(
            manifest.get("conditions") or ()
        )
        return replace(self, channels=tuple(channels)) if len(channels) > 1 else self

    def list_channels(self, names: Iterable[str]) -> list[str]:
        """Return the sample and those of the conditions `names` that are joined to it, in their order."""
        return list(self.channels or (SAMPLE, *self._sort_conditions(names)[2]))

    def expected_input(self) -> tuple[int | None, list[int] | None]:
        """Return a sample's channels and its size `[H, W]`, as the config states them. The size may be None."""
        if self.model_class is diffusers.UNet1DModel:
            return None, None
        size, channels = self.config["sample_size"], self.config["in_channels"]
        return min(channels, self.config["out_channels"] or channels), [size, size] if isinstance(
            size, int
        ) else size and list(size)

    def bind_input(
        self, module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor] = {}
    ) -> ModelAdapter:
        """Check that the config is that of a flow model for inputs of `shape`, and return this adapter unchanged."""
        config, size = self.config, self.expected_input()[1]
        channels = config["in_channels"] - self._check_conditions(shape, conditions)
        if self.model_class is diffusers.UNet1DModel:
            self._check_sequences(module, shape, conditions)
            return self
        require(
            len(shape) == 3, f"The teacher takes images, and the samples are {format_shape(shape)}: use its own data."
        )
        require(
            channels <= (config["out_channels"] or channels),
            f"The teacher maps {channels} channels to {config['out_channels']}, so it is no flow unless the others "
            "are a condition: give that in data.conditions, or use a flow model.",
        )
        require(
            config["out_channels"] in (None, channels, 2 * channels),  # the second half is a variance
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
                config["class_embed_type"] != "identity" or conditions,
                "The teacher takes class vectors: give them in data.conditions={class_labels:ARRAY}.",
            )
        return self

    def _sort_conditions(self, names: Iterable[str]) -> tuple[list[str], list[str], list[str]]:
        """Return which conditions are arguments of `forward`, entries of `added_cond_kwargs`, and further channels."""
        arguments = list(inspect.signature(self.model_class.forward).parameters)[3:]
        named = [name for name in names if name in arguments]
        added = [name for name in names if name in _ADDED_CONDITIONS and "added_cond_kwargs" in arguments]
        return named, added, [name for name in names if name not in (*named, *added)]

    def _check_conditions(self, shape: tuple[int, ...], conditions: Mapping[str, Tensor]) -> int:
        """Raise `UserError` unless the model takes just these `conditions`. Return how many channels they add."""
        needed = ["encoder_hidden_states"] if self.model_class is diffusers.UNet2DConditionModel else []
        needed += ["class_labels"] if self.is_conditional and (conditions or needed) else []
        needed += ["timestep_cond"] if self.config.get("time_cond_proj_dim") else []
        needed += ["text_embeds", "time_ids"] if self.config.get("addition_embed_type") == "text_time" else []
        for name in needed:
            require(
                name in conditions,
                f"The teacher needs {name}: add data.conditions={{{name}:ARRAY}}, or for a pipeline data=prompts.",
            )
        further = self._sort_conditions(conditions)[2]
        require(
            set(self.list_channels(conditions)) == {SAMPLE, *further},
            f"The teacher joins {', '.join(self.channels)} as channels: give just those in data.conditions.",
        )
        for name in further:
            require(
                conditions[name].shape[2:] == shape[1:] and self.config["in_channels"] > shape[0],
                f"{self.model_class.__name__} would never receive the condition {name}, which is no argument of its "
                "forward and fits no further channels: give it an argument's name, or the samples' size.",
            )
        return sum(conditions[name].shape[1] for name in further)

    @torch.no_grad()
    def _check_sequences(self, module: nn.Module, shape: tuple[int, ...], conditions: Mapping[str, Tensor]) -> None:
        """Raise `UserError` unless a 1-D U-Net maps samples of `shape` to that shape. Its config does not say so."""
        x = next(module.parameters()).new_zeros(1, *shape)
        try:
            cause = f"its output is {list(self.call(module, x, x.new_zeros(1), conditions).shape[1:])}"
        except (RuntimeError, ValueError, IndexError) as error:
            cause = summarize_error(error)
        require(
            cause == f"its output is {list(shape)}",
            f"The teacher does not run on samples of {format_shape(shape)} ({cause}): "
            "save them as [N, channels, length].",
        )

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """Return the size of the class embedding, a DiT's null class included, or None if a U-Net states none."""
        return self.config.get("num_class_embeds") if self._is_unet else self.config["num_embeds_ada_norm"] + 1

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
        """Return the model's raw prediction at its own timesteps and labels, without any variance channels."""
        given = labels if isinstance(labels, Mapping) else {} if labels is None else {"class_labels": labels}
        named, added, further = self._sort_conditions(given)
        keywords: dict[str, Any] = {name: given[name] for name in named}
        if added:
            keywords["added_cond_kwargs"] = {name: given[name] for name in added}
        if not self._is_unet and "class_labels" not in keywords:
            keywords["class_labels"] = torch.zeros_like(time, dtype=torch.long)
        time = time.round().long() if self.config.get("time_embedding_type") == "learned" else time
        parts = [x if name == SAMPLE else given[name].to(x.dtype) for name in self.list_channels(given)]
        output = module(torch.cat(parts, 1) if further else x, time, **keywords, return_dict=False)[0]
        return output[:, : x.shape[1]] if output.shape[1] == 2 * x.shape[1] else output

    def render_call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> list[str]:
        """Return `call` as the lines of a function of `(module, x, t, condition)`."""
        named, added, further = self._sort_conditions(labels if isinstance(labels, Mapping) else ())
        parts = ["x" if name == SAMPLE else f"condition[{name!r}].to(x.dtype)" for name in self.list_channels(further)]
        arguments = [
            f"torch.cat([{', '.join(parts)}], 1)" if further else "x",
            "t.round().long()" if self.config.get("time_embedding_type") == "learned" else "t",
            *(f"{name}=condition[{name!r}]" for name in named),
        ]
        if added:
            arguments.append(f"added_cond_kwargs={{name: condition[name] for name in {added}}}")
        if "class_labels" not in named and (self.is_conditional or not self._is_unet):
            arguments.append(f"class_labels={'condition' if self.is_conditional else 't.new_zeros(len(t)).long()'}")
        return [f"return module({', '.join(arguments)}).sample[:, : x.shape[1]]"]

    def build(self) -> nn.Module:
        """Return a new, untrained model from the config."""
        return self.model_class(**self.config)

    def save(self, module: nn.Module, folder: Path) -> None:
        """Write `module` to `folder` as a diffusers model, without rounding its weights."""
        self._save_pretrained(module.state_dict(), folder)

    def load(self, folder: Path) -> nn.Module:
        return read_diffusers_folder(folder)[0]

    def fit_to_loader(self, network: Network, requested: Sampling) -> Sampling:
        """Return `requested` on timesteps that a stock `DDIMScheduler` can take, if the model came with a scheduler."""
        has_scheduler = self.layout and pipelines.read_scheduler_config(self.layout.root)
        return align_with_ddim(network, requested) if has_scheduler else requested

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write `module` in the layout and dtypes of the original folder, with a pipeline's other components.

        Returns the network's subfolder in `folder`, and its manifest fields.
        """
        if (layout := self.layout) is None:
            self.save(module, folder)
            return ".", self.manifest_fields()
        subfolder = layout.folder.relative_to(layout.root)
        pipelines.copy_other_components(layout.root, layout.folder, folder)
        state = self._to_original_dtypes(module)
        self._save_pretrained(state, folder / subfolder, variant=layout.variant, safe_serialization=layout.safetensors)
        if layout.extra_config:
            config_path = folder / subfolder / "config.json"
            atomic.write_json(config_path, read_json(config_path) | layout.extra_config)
        return subfolder.as_posix(), self.manifest_fields()

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        """Return a copy of `module` with its weights rounded to the dtypes of the original files."""
        rounded = copy.deepcopy(module)
        rounded.load_state_dict(self._to_original_dtypes(module))
        return rounded

    def _to_original_dtypes(self, module: nn.Module) -> dict[str, Tensor]:
        """Return the state dict of `module`, with each tensor cast to the dtype that it had in the original files."""
        dtypes = self.layout.dtypes if self.layout else {}
        return {name: value.to(dtypes.get(name, value.dtype)) for name, value in module.state_dict().items()}

    def _save_pretrained(self, state: dict[str, Tensor], folder: Path, **options: Any) -> None:
        """Write the state dict `state` and the config to `folder`, passing `options` to `save_pretrained`."""
        # A new model from the bare config: contiguous weights, and no trace of the path that it was read from.
        with torch.device("meta"):
            model = self.model_class(**self.config)
        model.load_state_dict({name: value.detach().cpu().contiguous() for name, value in state.items()}, assign=True)
        try:
            model.save_pretrained(folder, **options)
        except SafetensorError as error:  # how it reports a full disk
            raise OSError(f"Cannot write {folder} ({summarize_error(error)})") from error


def read_diffusers_folder(root: Path, component: str | None = None) -> tuple[nn.Module, ModelAdapter]:
    """Load the network of a diffusers model or pipeline folder in float32, and return it with its adapter.

    `component` names the subfolder to load. By default it is the only network, or its EMA.
    """
    folder = pipelines.find_network_folder(root, component)
    if component is None and "ema" in folder.name.split("_") and folder != root:
        log.info("Taking the EMA weights in %s (teacher.weights can name another part).", folder)
    if component is None:
        refuse_lora_beside(root, folder)
    name = _read_class_name(folder)
    require(
        name in pipelines.NETWORK_CLASSES,
        f"{folder} holds a {name}, and only a diffusers {' or '.join(pipelines.NETWORK_CLASSES)} is known by its "
        "folder: for another class, give teacher.network and its weights file.",
    )
    return read_model(root, folder)


def _read_class_name(folder: Path) -> str:
    """Return the class of the model in `folder`. The first transformers all have one name in their configs."""
    config = read_config(folder)
    by_norm = {"ada_norm_zero": "DiTTransformer2DModel", "ada_norm_single": "PixArtTransformer2DModel"}
    name = config.get("_class_name", "UNet2DModel")
    return by_norm.get(config.get("norm_type", ""), name) if name == "Transformer2DModel" else name


def read_model(root: Path, folder: Path) -> tuple[nn.Module, DiffusersAdapter]:
    """Load the diffusers model in `folder`, which is `root` or in it, in float32. Return it with its adapter."""
    config, name, variant = read_config(folder), _read_class_name(folder), pipelines.find_variant(folder)
    require(hasattr(diffusers, name), f"{folder} holds a {name}, which this diffusers does not have: upgrade it.")
    files = [file for file, own in pipelines.list_weight_files(folder).items() if own == (variant or "")]
    require(files, f"{folder} has no {pipelines.WEIGHTS_STEM}.safetensors: copy the weights beside config.json.")
    files = [file for file in files if file.suffix == ".safetensors"] or files
    safetensors = files[0].suffix == ".safetensors"
    model = load_strictly(getattr(diffusers, name), folder, variant=variant, use_safetensors=safetensors)
    dtypes = {key: value.dtype for file in files for key, value in load_state_dict(str(file)).items()}
    arguments = DiffusersAdapter.from_model(model).config
    extra_config = {key: value for key, value in config.items() if key not in arguments and not key.startswith("_")}
    layout = _SavedLayout(
        root=root,
        folder=folder,
        variant=variant,
        safetensors=safetensors,
        dtypes=dtypes,
        extra_config=extra_config,
    )
    return model, DiffusersAdapter.from_model(model, layout)


def refuse_lora_beside(root: Path, folder: Path) -> None:
    """Raise `UserError` if a LoRA lies beside the network in `folder`, or elsewhere in the pipeline `root`."""
    files = [file for file in (*root.glob("*"), *root.glob("*/*")) if not file.name.startswith(pipelines.WEIGHTS_STEM)]
    if (root / "rfdistill.json").is_file():  # the adapter of an export is merged into its network already
        files = [file for file in files if file.parent != root / "adapter"]
    if lora := foreign_lora.find_lora_file(files):
        alone = "move the LoRA out of that folder" if folder == root else f"add teacher.weights={folder.name}"
        raise UserError(
            f"{lora} is a LoRA beside the network, and is not merged into its weights: {foreign_lora.MERGE_ADVICE}. "
            f"For the network without it, {alone}."
        )


def read_config(folder: Path) -> dict[str, Any]:
    """Read the `config.json` in `folder`, and refuse one in an encoding that diffusers cannot read."""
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


def load_strictly(model_class: Any, path: Path, **options: Any) -> Any:
    """Load a diffusers model in float32 with `from_pretrained`, and refuse missing or unexpected weights."""
    try:
        with torch.random.fork_rng(devices=[]):  # without accelerate, loading first draws random weights
            model, info = model_class.from_pretrained(
                path, output_loading_info=True, low_cpu_mem_usage=False, **options
            )
    except (OSError, ValueError, RuntimeError, TypeError, KeyError, pickle.UnpicklingError) as error:
        raise UserError(
            f"The weights in {path} cannot be loaded ({summarize_error(error)}): "
            "check that they are whole, hold tensors only and match config.json."
        ) from error
    foreign_lora.refuse_lora_keys(info["unexpected_keys"], path)
    # diffusers would fill missing weights at random.
    mismatched = [*info["missing_keys"], *info["unexpected_keys"]]
    require(
        not mismatched, f"The weights in {path} do not match config.json, as in {mismatched[:3]}: save the model again."
    )
    return model.float()
