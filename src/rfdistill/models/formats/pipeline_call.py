"""How a text-to-image pipeline calls its denoiser and samples it, as recorded once and then stored."""

import inspect
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import diffusers
import torch
from safetensors.torch import load_file, save
from torch import Tensor

from rfdistill.errors import require
from rfdistill.models.convention import Convention, default_timing
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.recording import Recorder, Steps, nest
from rfdistill.models.schedule import read_scheduler
from rfdistill.models.stock_schedulers import PIPELINE_STEPS, build_few_step_config
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

RECORD_FILE, TENSORS_FILE = "pipeline_call.json", "pipeline_call.safetensors"
ORDER = "<order>"  # among the tensors: where each number of a latent is, once the pipeline has packed it
_MIN_GAP = 1e-3  # a scheduler's own first timestep must not be moved


@dataclass(frozen=True, eq=False)
class PipelineCall:
    """All that a pipeline does around its denoiser, but for encoding prompts.

    Attributes:
        options: The pipeline's arguments as its owner gives them, with the steps and any guidance scale.
        guidance: The scale of classifier-free guidance that those lead to. 1 is none.
        sample_key: The denoiser's argument for the noisy sample, which it takes in `packed_shape`.
        shape: The shape of a latent as the autoencoder has it.
        conditions: The names of the arguments that have a row for each prompt.
        constants: The other arguments. Those that are tensors are in `tensors`, and here have their dtype's name.
        original: The owner's steps, under the scheduler whose class is `scheduler_name`.
        few_steps: By their number, the config of the scheduler that an export gets, and its steps.
        encoders: A digest of all that turns prompts into conditions.
    """

    options: dict[str, Any]
    guidance: float
    sample_key: str
    shape: list[int]
    packed_shape: list[int]
    conditions: list[str]
    constants: dict[str, Any]
    scheduler_name: str
    original: Steps
    few_steps: dict[int, tuple[dict[str, Any], Steps]]
    encoders: str
    tensors: dict[str, Tensor]

    def save(self, folder: Path) -> None:
        """Write the record into `folder`."""
        atomic.write_json(folder / RECORD_FILE, {k: v for k, v in asdict(self).items() if k != "tensors"})
        stored = {name: tensor.float().cpu().contiguous() for name, tensor in self.tensors.items()}
        atomic.write_bytes(folder / TENSORS_FILE, save(stored))

    @classmethod
    def load(cls, folder: Path) -> "PipelineCall":
        """Read what `save` wrote."""
        record = read_json(folder / RECORD_FILE)
        few_steps = {int(count): (config, Steps(**steps)) for count, (config, steps) in record["few_steps"].items()}
        record |= {"original": Steps(**record["original"]), "few_steps": few_steps}
        return cls(**record, tensors=load_file(folder / TENSORS_FILE))


def complete_options(pipeline_class: type, options: Mapping[str, Any], steps: int | None) -> dict[str, Any]:
    """Return the owner's `options` with the steps, by default the pipeline's own, and its default guidance scale."""
    parameters = inspect.signature(pipeline_class.__call__).parameters
    for name in options:
        require(name in parameters, f"{pipeline_class.__name__} has no argument {name}: correct teacher.options.")
    defaults = {name: parameters[name].default for name in {"guidance_scale"} & parameters.keys()}
    steps = (
        steps or options.get("num_inference_steps") or min(parameters["num_inference_steps"].default, PIPELINE_STEPS)
    )
    return defaults | dict(options) | {"num_inference_steps": steps}


def encode_prompts(recorder: Recorder, names: Collection[str], prompts: Sequence[str]) -> dict[str, Tensor]:
    """Return the denoiser's arguments of these `names` for `prompts`, on the CPU. Guidance's rows come before them."""
    arguments = recorder.record_arguments(prompts)
    return {name: _to_stored(arguments[name][-len(prompts) :]) for name in names}


def record_call(
    recorder: Recorder, vae: Autoencoder, few_steps: Collection[int], shift: float | None, encoders: str
) -> tuple[PipelineCall, Convention, dict[str, Tensor] | None]:
    """Return a pipeline's call, its denoiser's convention, and the row that stands for no prompt if it is guided."""
    pipeline, key, name = recorder.pipeline, recorder.sample_key, type(recorder.pipeline).__name__
    one, two = recorder.record_arguments(["a"]), recorder.record_arguments(["a photograph", "b"])
    rows, noise = len(one[key]), one[key][:1]
    require(rows <= 2 and "timestep" in one, f"{name} calls its denoiser in a way that is not known: use another.")
    convention = _read_convention(pipeline.scheduler, float(one["timestep"].flatten()[0]), vae.scale)
    others = {name: value for name, value in one.items() if name not in (key, "timestep")}
    by_row = [n for n, value in others.items() if isinstance(value, Tensor) and value.shape[:1] != two[n].shape[:1]]
    for argument, value in others.items():
        first = two[argument][: len(value)] if argument in by_row else two[argument]
        require(
            value.shape == first.shape if argument in by_row else _is_same(value, first),
            f"{name} gives its denoiser {argument} in a form that differs between prompts: pad them to one length.",
        )
    with torch.no_grad():
        output = recorder.denoiser(**nest(one))[0][:1]

    latents = vae.rescale(recorder.record_decoding(noise, output).double())
    order, ramp = latents.flatten().round().cpu(), torch.arange(noise.numel()).double()
    require(
        latents.ndim == 4 and order.sort().values.equal(ramp),
        f"{name} does more to its latents than scale and rearrange them, before it decodes: use another pipeline.",
    )
    tensors = {n: value.cpu() for n, value in others.items() if n not in by_row and isinstance(value, Tensor)}
    constants = {n: str(v.dtype)[6:] if n in tensors else v for n, v in others.items() if n not in by_row}

    def trace(config: Mapping[str, Any], steps: int) -> Steps | None:
        with patch.object(pipeline, "scheduler", getattr(diffusers, config["_class_name"]).from_config(config)):
            return recorder.trace_steps(noise, output, steps)

    steps, scheduler_name = recorder.options["num_inference_steps"], type(pipeline.scheduler).__name__
    original = recorder.trace_steps(noise, output, steps)
    shift = shift or (_measure_shift(original, convention) if original else 1.0)
    configs = {count: build_few_step_config(convention, count, shift) for count in {*few_steps, steps}}
    traced = {count: (config, table) for count, config in configs.items() if (table := trace(config, count))}
    require(len(traced) == len(configs), f"{name} does not take plain steps of its scheduler: use another pipeline.")
    if original is None:
        log.info("%s adds noise, so %s stands in for it.", scheduler_name, configs[steps]["_class_name"])
        scheduler_name, original = configs[steps]["_class_name"], traced[steps][1]
    call = PipelineCall(
        options=dict(recorder.options),
        guidance=float(recorder.options["guidance_scale"]) if rows == 2 else 1.0,
        sample_key=key,
        shape=list(latents.shape[1:]),
        packed_shape=list(noise.shape[1:]),
        conditions=by_row,
        constants=constants,
        scheduler_name=scheduler_name,
        original=original,
        few_steps=traced,
        encoders=encoders,
        tensors=tensors | ({} if order.equal(ramp) else {ORDER: order}),
    )
    return call, convention, {n: _to_stored(one[n][:1]) for n in by_row} if rows == 2 else None


def _read_convention(scheduler: Any, first_timestep: float, latent_scale: float) -> Convention:
    """Return the convention of a denoiser that was given `first_timestep` for the first of its `scheduler`'s."""
    config = {**scheduler.config, "_class_name": type(scheduler).__name__}
    fields = read_scheduler(config) or {"name": "data_to_noise"}
    require(
        fields.get("schedule") != "edm" and not config.get("invert_sigmas"),
        f"The time of {config['_class_name']} is not known in a pipeline: encode the prompts, for data.conditions.",
    )
    time_scale = float(f"{config['num_train_timesteps'] * first_timestep / float(scheduler.timesteps[0]):.5g}")
    gap = {"min_gap": _MIN_GAP} if fields.get("prediction") in ("noise", "data") else {}
    values: dict[str, Any] = default_timing(fields, 1.0) | fields | gap | {"time_scale": time_scale}
    return Convention(**values, latent_scale=latent_scale)


def _measure_shift(steps: Steps, convention: Convention) -> float:
    """Return the shift that has a flow's middle step where `steps` have it. It may depend on the images' size."""
    middle = len(steps.timesteps) // 2
    if convention.diffusion or not middle:
        return 1.0
    sigma, even = steps.timesteps[middle] / convention.time_scale, 1 - middle / len(steps.timesteps)
    return round(sigma / (1 - sigma) * (1 - even) / even, 1) or 1.0


def _to_stored(tensor: Tensor) -> Tensor:
    """Return `tensor` on the CPU, as floats, whole numbers or Booleans of the usual width."""
    dtype = torch.float32 if tensor.is_floating_point() else tensor.dtype if tensor.dtype == torch.bool else torch.int64
    return tensor.to("cpu", dtype, copy=True)


def _is_same(first: Any, second: Any) -> bool:
    """Say whether two arguments are equal tensors, or equal plain values that JSON can hold."""
    if isinstance(first, Tensor):
        return first.equal(second)
    return isinstance(first, bool | int | float | str | dict | None) and first == second
