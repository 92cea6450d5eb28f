"""The adapter for a LeRobot `DiffusionPolicy`, whose U-Net is the network, and the reader of its folder.

The network makes normalised actions from `global_cond`, which the frozen observation encoder gives.
"""

import copy
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save
from scipy.optimize import brentq
from torch import Tensor, nn

from rfdistill.data.images import format_shape
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow.conditions import Processors
from rfdistill.flow.sampling import Sampling
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.conditioning import ModelCondition
from rfdistill.models.network import Network
from rfdistill.models.stock_schedulers import find_first_time, trace_ddim
from rfdistill.runtime.hardware import full_precision
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

ACTION, CONDITION = "action", "global_cond"
_CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_PROCESSORS = ("policy_preprocessor.json", "policy_postprocessor.json")
_UNET_KEYS = ("down_dims", "kernel_size", "n_groups", "diffusion_step_embed_dim", "use_film_scale_modulation")
_LEAST_TIME = 0.01  # of a first call: DDIM divides by the signal there


@dataclass(frozen=True, eq=False)
class PolicyProcessors(Processors):
    """Maps a `policy`'s observations to its `global_cond`, and its normalised actions to the robot's own units."""

    policy: Any
    preprocess: Any
    postprocess: Any

    @cached_property
    def frame_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each observation in one frame, by the name that it has before the processors rename it."""
        renamed = {new: old for step in self.preprocess.steps for old, new in getattr(step, "rename_map", {}).items()}
        features = self.policy.config.input_features
        return {renamed.get(name, name): tuple(feature.shape) for name, feature in features.items()}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each observation in one decision, which sees the last few frames."""
        return {name: (self.policy.config.n_obs_steps, *shape) for name, shape in self.frame_shapes.items()}

    def encode(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the `global_cond` of observations `[B, frames, ...]` in the robot's units, or that itself if given."""
        if CONDITION in given:
            return given
        steps, windows = self.policy.config.n_obs_steps, {}
        for name, shape in self.shapes.items():
            require(name in given, f"The policy needs {name}, and got only {', '.join(given)}: add it.")
            windows[name] = torch.as_tensor(given[name])
            require(
                windows[name].ndim == len(shape) + 1 and windows[name].shape[1] == steps,
                f"{name} has the shape {list(windows[name].shape)}, and the policy takes rows of "
                f"{format_shape(shape)}: give its last {steps} frames for each decision.",
            )
        features = self.encode_frames({name: rows.flatten(0, 1) for name, rows in windows.items()})
        return {CONDITION: features.unflatten(0, (-1, steps)).flatten(1).to(next(iter(windows.values())).device)}

    @torch.no_grad()
    @full_precision()
    def encode_frames(self, frames: Mapping[str, Tensor]) -> Tensor:
        """Return the features `[B, F]` of single frames. A picture may be bytes, and have its channels last."""
        config, batch = self.policy.config, {}
        for name, shape in self.frame_shapes.items():
            rows = frames[name].cpu()
            if len(shape) == 3:
                rows = rows.movedim(-1, 1) if rows.shape[1:] == (*shape[1:], shape[0]) else rows
                rows = rows / 255 if rows.dtype == torch.uint8 else rows
                require(rows.max() <= 1, f"{name} has floats above 1: give bytes, or floats from 0 to 1.")
            require(
                rows.shape[1:] == shape,
                f"A frame of {name} is {format_shape(rows.shape[1:])}, and the policy takes {format_shape(shape)}: "
                "give the data that it was trained on.",
            )
            batch[name] = rows.float()
        normalised, device = self.preprocess(batch), next(self.policy.parameters()).device
        batch = {name: normalised[name][:, None].to(device) for name in config.input_features}
        if config.image_features:
            batch["observation.images"] = torch.stack([batch[name] for name in config.image_features], -4)
        return self.policy.diffusion._prepare_global_conditioning(batch).cpu()

    def normalise(self, actions: Tensor) -> Tensor:
        """Return `actions` `[N, A]` as the network makes them."""
        blanks = {name: torch.zeros(1, *shape) for name, shape in self.frame_shapes.items()}  # it needs some
        return self.preprocess({**blanks, ACTION: actions.float()})[ACTION]

    def decode(self, samples: Tensor) -> Tensor:
        """Return the actions `[B, horizon, A]` in the robot's units."""
        return self.postprocess(samples.cpu()).to(samples.device)


@dataclass(frozen=True, eq=False)
class PolicyAdapter(ModelAdapter):
    """Calls the U-Net of a policy, and writes the whole policy around it.

    `files` has the folder's config and processors, and `weights` all tensors but the U-Net's, whose names begin with
    `prefix`. An export is `retimed`: it takes the timestep k for what was the k-th of those.
    """

    policy_processors: PolicyProcessors
    files: Mapping[str, bytes]
    weights: Mapping[str, Tensor]
    prefix: str
    retimed: tuple[float, ...] = ()
    library = "lerobot"

    @property
    def processors(self) -> PolicyProcessors:
        return self.policy_processors

    @property
    def config(self) -> Any:
        """The policy's `DiffusionConfig`."""
        return self.processors.policy.config

    @property
    def is_conditional(self) -> bool:
        return False

    @property
    def architecture(self) -> dict[str, Any]:
        """The U-Net's sizes."""
        return {key: getattr(self.config, key) for key in _UNET_KEYS} | self.manifest_fields()

    @property
    def scheduler_config(self) -> dict[str, Any]:
        """The config of the policy's diffusers scheduler, with the steps that it takes."""
        model = self.processors.policy.diffusion
        names = {"_class_name": type(model.noise_scheduler).__name__, "num_inference_steps": model.num_inference_steps}
        return dict(model.noise_scheduler.config) | names

    def manifest_fields(self) -> dict[str, Any]:
        return {"retimed": list(self.retimed)} if self.retimed else {}

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> ModelAdapter:
        return replace(self, retimed=tuple(manifest.get("retimed", ())))

    def bind_input(
        self, module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor] = {}
    ) -> ModelAdapter:
        """Return this adapter, which has cut the data into its own windows."""
        return self

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        return None

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
        assert isinstance(labels, Mapping)
        if self.retimed:
            time = (time[:, None] - time.new_tensor(self.retimed)).abs().argmin(1)
        return module(x, time, global_cond=labels[CONDITION])

    def render_call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> list[str]:
        retime = [f"t = (t[:, None] - t.new_tensor({list(self.retimed)})).abs().argmin(1)"] if self.retimed else []
        return ["# module is policy.diffusion.unet", *retime, f"return module(x, t, condition[{CONDITION!r}])"]

    def build(self) -> nn.Module:
        """Return a U-Net with new weights."""
        module = copy.deepcopy(_get_unet(self.processors.policy)).cpu()
        for layer in module.modules():
            getattr(layer, "reset_parameters", lambda: None)()
        return module

    def save(self, module: nn.Module, folder: Path) -> None:
        """Write the whole policy, with the U-Net `module`."""
        state = {self.prefix + name: value.detach().cpu().contiguous() for name, value in module.state_dict().items()}
        for name, content in {**self.files, _WEIGHTS: save({**self.weights, **state})}.items():
            atomic.write_bytes(folder / name, content)

    def load(self, folder: Path) -> nn.Module:
        module, state = copy.deepcopy(_get_unet(self.processors.policy)), load_file(folder / _WEIGHTS)
        module.load_state_dict({name: state[self.prefix + name] for name in module.state_dict()})
        return module

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        self.save(module, folder)
        return ".", self.manifest_fields()

    def fit_to_loader(self, network: Network, requested: Sampling) -> Sampling:
        """Return DDIM steps at the noise levels that `prepare_export` can write into the config."""
        return trace_ddim(network, np.linspace(*_choose_betas(network, requested.nfe), requested.nfe).tolist())

    def prepare_export(self, network: Network, sampling: Sampling) -> Network:
        """Return `network` with a config, and an embedding of time, under which `select_action` follows `sampling`.

        LeRobot's last call is always at timestep 0, and its first never at the noisiest. So the export has a schedule
        with one timestep for each call.
        """
        changes: dict[str, Any] = {"noise_scheduler_type": "DDIM", "num_inference_steps": sampling.nfe}
        adapter = self
        if sampling.sampler != "ddim":  # which is the owner's own
            times = network.rules.to_field_time(torch.tensor(sampling.times[-2::-1]))[0]
            adapter = replace(self, retimed=tuple(network.convention.to_timestep(times).tolist()))
            network = network.with_module(_retime(network.module, adapter.retimed))
            first, last = _choose_betas(network, sampling.nfe)
            changes |= {"num_train_timesteps": sampling.nfe, "beta_schedule": "linear"}
            changes |= {"beta_start": first, "beta_end": last}
        clip = network.convention.clip
        changes |= {"clip_sample": bool(clip), "clip_sample_range": clip or 1.0}
        config = json.dumps(json.loads(self.files[_CONFIG]) | changes, indent=4).encode()
        return network.with_adapter(replace(adapter, files={**self.files, _CONFIG: config}))


def _choose_betas(network: Network, steps: int) -> tuple[float, float]:
    """Return the ends of the linear betas whose first and last noise levels are those of `steps` even steps."""
    first = max(find_first_time(network.convention, steps), _LEAST_TIME)
    least, most = (t**2 / (t**2 + (1 - t) ** 2) for t in (first, 1 - (1 - first) / steps))  # of α²
    if steps == 1:
        return 1 - least, 1 - least
    return 1 - most, brentq(lambda end: (1 - np.linspace(1 - most, end, steps)).prod() - least, 0, 1)


@torch.no_grad()
def _retime(unet: nn.Module, timesteps: tuple[float, ...]) -> nn.Module:
    """Return a copy of `unet` that takes the timestep k for `timesteps[k]`, by the least change of one linear layer."""
    retimed: Any = copy.deepcopy(unet).cpu()
    embed, layer = retimed.diffusion_step_encoder[:2]
    old, new = embed(torch.tensor(timesteps)).double(), embed(torch.arange(len(timesteps))).double()
    expected = layer(old.float())
    layer.weight += (layer.weight.double() @ (old - new).T @ torch.linalg.pinv(new.T, rtol=1e-7)).float()
    require(
        (layer(new.float()) - expected).norm() < 1e-3 * expected.norm(),
        f"The policy's embedding of time cannot tell {len(timesteps)} neighbouring timesteps apart: lower eval.nfe.",
    )
    return retimed.to(next(unet.parameters()).device)


def _get_unet(policy: Any) -> nn.Module:
    """Return the policy's U-Net, without the wrapper that compiling adds."""
    return getattr(policy.diffusion.unet, "_orig_mod", policy.diffusion.unet)


def is_policy_folder(folder: Path) -> bool:
    """Say whether `folder` holds a LeRobot policy, of any type."""
    config = read_json(folder / _CONFIG) if (folder / _CONFIG).is_file() else {}
    return isinstance(config, dict) and "n_obs_steps" in config and "type" in config


def read_policy(folder: Path, manifest: Mapping[str, Any]) -> tuple[nn.Module, ModelAdapter]:
    """Load the policy in `folder` with its processors, and return its U-Net and the adapter."""
    _check_folder(folder)
    from lerobot.configs.policies import PreTrainedConfig
    from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy
    from lerobot.processor import PolicyProcessorPipeline, converters

    try:
        config = PreTrainedConfig.from_pretrained(folder, cli_overrides=["--device=cpu"])
        config.pretrained_backbone_weights = None  # the folder has them, so nothing need be downloaded
        with torch.random.fork_rng(devices=[]):
            policy = DiffusionPolicy(config).eval()
        policy.load_state_dict(state := load_file(folder / _WEIGHTS))
        on_cpu = {"overrides": {"device_processor": {"device": "cpu"}}}
        actions = {"to_transition": converters.policy_action_to_transition}
        actions |= {"to_output": converters.transition_to_policy_action}
        preprocess = PolicyProcessorPipeline.from_pretrained(folder, _PROCESSORS[0], **on_cpu)
        postprocess = PolicyProcessorPipeline.from_pretrained(folder, _PROCESSORS[1], **on_cpu, **actions)
    except Exception as error:  # its parser of configs raises its own kinds
        raise UserError(
            f"LeRobot cannot load {folder} ({summarize_error(error)}): give the whole folder that its training wrote."
        ) from error
    prefix = "diffusion.unet._orig_mod." if config.compile_model else "diffusion.unet."
    files = {file.name: file.read_bytes() for file in (folder / _CONFIG, *folder.glob("policy_p*processor*"))}
    others = {name: value for name, value in state.items() if not name.startswith(prefix)}
    adapter = PolicyAdapter(PolicyProcessors(policy, preprocess, postprocess), files, others, prefix)
    return copy.deepcopy(_get_unet(policy)), adapter.with_recorded_call(manifest)


def _check_folder(folder: Path) -> None:
    """Raise `UserError` unless `folder` has a diffusion policy with processors that LeRobot's own code runs."""
    kind = read_json(folder / _CONFIG)["type"]
    require(
        kind == "diffusion",
        f"{folder} holds a LeRobot policy of the type {kind}, and only a DiffusionPolicy is known by its folder: for "
        "another, give teacher.network and its weights file.",
    )
    require(find_spec("lerobot"), f"{folder} holds a LeRobot policy: install rfdistill with its extra, [lerobot].")
    for name in _PROCESSORS:
        require(
            (folder / name).is_file(),
            f"{folder} has no {name}, which holds the normalisation: save the processors beside the policy, or for an "
            "older one run python -m lerobot.processor.migrate_policy_normalization.",
        )
        for step in read_json(folder / name).get("steps", ()):
            require(
                "registry_name" in step,
                f"{folder / name} would import {step.get('class')}, and a file never decides what is imported: "
                "register that step with LeRobot, and save the processors again.",
            )
