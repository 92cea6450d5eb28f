"""The adapter for the denoiser of any text-to-image pipeline of diffusers, which it calls as it was recorded to."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import diffusers
import torch
from torch import Tensor, nn

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow.conditions import Processors
from rfdistill.flow.sampling import Sampling
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.conditioning import ModelCondition
from rfdistill.models.formats import pipelines
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter, read_model
from rfdistill.models.formats.pipeline_call import ORDER, TENSORS_FILE, PipelineCall, encode_prompts
from rfdistill.models.formats.recording import Recorder, nest
from rfdistill.models.network import Network
from rfdistill.models.stock_schedulers import convert_steps
from rfdistill.storage.formats import read_json

PROMPT = "prompt"
DENOISERS = ("unet", "transformer")  # the components that may be a pipeline's network
_PROMPTS_AT_ONCE = 16


def find_pipeline_class(root: Path) -> tuple[Any, str]:
    """Return the class of the pipeline in `root`, and its denoiser's name, from configs alone. Or say what is amiss."""
    require((root / pipelines.INDEX_FILE).is_file(), f"{root} is no pipeline, and data=prompts needs one: give that.")
    index = read_json(root / pipelines.INDEX_FILE)
    components, name = pipelines.list_index(index), str(index.get("_class_name"))
    libraries = {library for library, _ in components.values()} - {"diffusers", "transformers"}
    require(
        hasattr(diffusers, name) and all(hasattr(diffusers.pipelines, library) for library in libraries),
        f"{root} needs code that is not diffusers' own, and a folder never decides what is imported: use its base.",
    )
    parameters = inspect.signature(getattr(diffusers, name).__call__).parameters
    denoisers = [component for component in components if component.split("_")[0] in DENOISERS]
    require(
        {PROMPT, "num_inference_steps", "latents"} <= parameters.keys()
        and not {"num_frames", "strength", "mask_image"} & parameters.keys()
        and len(denoisers) == 1
        and "vae" in components,
        f"{name} does not make an image from a prompt alone, with one denoiser and a vae: for its network, give the "
        "conditions yourself in data.conditions.",
    )
    return getattr(diffusers, name), denoisers[0]


def open_recorder(root: Path, denoiser: nn.Module, options: Mapping[str, Any], **components: Any) -> Recorder:
    """Load the pipeline in `root` around `denoiser` and any other `components`, onto that network's device."""
    pipeline_class, name = find_pipeline_class(root)
    if "safety_checker" in inspect.signature(pipeline_class.__init__).parameters:  # it only sees decoded images
        components |= {"safety_checker": None, "requires_safety_checker": False}
    index = read_json(root / pipelines.INDEX_FILE)
    components |= {part: None for part, entry in index.items() if entry == [None, None]}  # as SD3 without its T5
    variant = pipelines.find_variant(root / name)
    try:
        with torch.random.fork_rng(devices=[]):
            pipeline = pipeline_class.from_pretrained(
                root, **{name: denoiser}, **components, variant=variant, torch_dtype=torch.float32
            )
    except Exception as error:  # its components raise many kinds
        raise UserError(f"diffusers cannot load {root} ({summarize_error(error)}): give the whole pipeline.") from error
    pipeline.set_progress_bar_config(disable=True)
    return Recorder(pipeline.to(next(denoiser.parameters()).device), denoiser, options)


@dataclass(frozen=True, eq=False)
class PromptProcessors(Processors):
    """Turns prompts into conditions, with the pipeline in `root`, which is loaded when it is first needed."""

    root: Path
    call: PipelineCall

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {PROMPT: ()}

    @cached_property
    def recorder(self) -> Recorder:
        """The pipeline, with its text encoders."""
        denoiser, _ = read_model(self.root, self.root / find_pipeline_class(self.root)[1])
        return open_recorder(self.root, denoiser, self.call.options)

    def encode(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the denoiser's arguments for the list of texts `given["prompt"]`, or those themselves if given."""
        if PROMPT not in given:
            return given
        prompts = [given[PROMPT]] if isinstance(given[PROMPT], str) else list(given[PROMPT])
        batches = list(iter_encoded(self.recorder, self.call, prompts))
        return {name: torch.cat([batch[name] for batch in batches]) for name in self.call.conditions}


def iter_encoded(recorder: Recorder, call: PipelineCall, prompts: Sequence[str]) -> Iterator[dict[str, Tensor]]:
    """Yield the conditions of `prompts`, a few at a time."""
    for start in range(0, len(prompts), _PROMPTS_AT_ONCE):
        yield encode_prompts(recorder, call.conditions, prompts[start : start + _PROMPTS_AT_ONCE])


@dataclass(frozen=True, eq=False)
class PipelineAdapter(DiffusersAdapter):
    """Calls a pipeline's denoiser as `recorded`, on latents as the autoencoder has them. An export gets `scheduler`."""

    recorded: PipelineCall = field(kw_only=True)
    scheduler: dict[str, Any] | None = None
    is_builtin = False
    library = "diffusers"

    @cached_property
    def processors(self) -> PromptProcessors:
        assert self.layout is not None
        root = self.layout.root  # a run's copy of the teacher has no text encoders, and its export has
        return PromptProcessors(
            root if (root / pipelines.INDEX_FILE).exists() else root.parent / "model", self.recorded
        )

    @property
    def is_conditional(self) -> bool:
        return False

    @property
    def architecture(self) -> dict[str, Any]:
        """The denoiser's constructor arguments, and the options of its pipeline."""
        return self.config | {"options": self.recorded.options}

    def manifest_fields(self) -> dict[str, Any]:
        return {"is_recorded": True}

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> ModelAdapter:
        return self

    def expected_input(self) -> tuple[int | None, list[int] | None]:
        return self.recorded.shape[0], self.recorded.shape[1:]

    def bind_input(
        self, module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor] = {}
    ) -> ModelAdapter:
        """Return this adapter, whose own samples are the data."""
        return self

    def pack(self, x: Tensor) -> Tensor:
        """Return the latents `x` `[B, C, H, W]` as the pipeline holds them."""
        if (order := self._place_tensors(x.device).get(ORDER)) is None:
            return x
        return x.flatten(1)[:, order.argsort()].view(-1, *self.recorded.packed_shape)

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
        """Return the denoiser's raw prediction, without any variance channels."""
        assert isinstance(labels, Mapping)
        tensors, packed = self._place_tensors(x.device), self.pack(x)
        constants = {name: tensors.get(name, value) for name, value in self.recorded.constants.items()}
        output = module(**nest({self.recorded.sample_key: packed, "timestep": time, **constants, **labels}))[0]
        output = output[:, : packed.shape[1]]
        return output.flatten(1)[:, tensors[ORDER]].view_as(x) if ORDER in tensors else output

    def render_call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> list[str]:
        """Return `call` as the lines of a function of `(module, x, t, condition)`."""
        recorded = self.recorded
        given = {name: _Source(f"condition[{name!r}]") for name in recorded.conditions}
        for name, value in recorded.constants.items():
            given[name] = _Source(f"tensors[{name!r}].to(torch.{value})") if name in recorded.tensors else value
        lines = [f"tensors = read_tensors({TENSORS_FILE.partition('.')[0]!r}, x.device)"] if recorded.tensors else []
        packed, unpack = "x", ""
        if ORDER in recorded.tensors:
            lines.append(f"order = tensors[{ORDER!r}].long()")
            packed = f"x.flatten(1)[:, order.argsort()].view(-1, *{recorded.packed_shape})"
            unpack = ".flatten(1)[:, order].view_as(x)"
        arguments = nest({recorded.sample_key: _Source(packed), "timestep": _Source("t"), **given})
        return [*lines, f"return module(**{arguments})[0][:, :{recorded.packed_shape[0]}]{unpack}"]

    def get_own_sampling(self, network: Network) -> Sampling:
        """Return the steps of the pipeline's own scheduler, with its guidance."""
        recorded = self.recorded
        name = (
            "ddim" if recorded.scheduler_name == "DDIMScheduler" else recorded.scheduler_name.removesuffix("Scheduler")
        )
        solver = convert_steps(network, recorded.original.timesteps, recorded.original.sums)
        return Sampling(len(solver.times) - 1, name, guidance=recorded.guidance, solver=solver)

    def fit_to_loader(self, network: Network, requested: Sampling) -> Sampling:
        """Return the steps that the pipeline takes with the scheduler that an export gets, if those were recorded."""
        if requested.nfe not in self.recorded.few_steps:
            return requested
        _, steps = self.recorded.few_steps[requested.nfe]
        return replace(requested, solver=convert_steps(network, steps.timesteps, steps.sums))

    def prepare_export(self, network: Network, sampling: Sampling) -> Network:
        """Return `network` with the scheduler that takes the steps of `sampling`, unless those are the owner's."""
        is_own = sampling.sampler != "euler" and self.recorded.scheduler_name in str(self._read_scheduler_name())
        steps = sampling.nfe if sampling.sampler == "euler" else self.recorded.options["num_inference_steps"]
        return network if is_own else network.with_adapter(replace(self, scheduler=self.recorded.few_steps[steps][0]))

    def save(self, module: nn.Module, folder: Path) -> None:
        """Write the denoiser, and how it is called."""
        super().save(module, folder)
        self.recorded.save(folder)

    def load(self, folder: Path) -> nn.Module:
        return read_model(folder, folder)[0]

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write the whole pipeline, with the denoiser `module` and any new scheduler."""
        written = super().export(module, folder)
        self.recorded.save(folder)
        if self.scheduler:
            pipelines.write_scheduler(folder, self.scheduler)
        return written

    def _read_scheduler_name(self) -> str | None:
        return pipelines.read_scheduler_config(self.processors.root).get("_class_name")

    @cached_property
    def _tensors_by_device(self) -> dict[torch.device, dict[str, Tensor]]:
        return {}

    def _place_tensors(self, device: torch.device) -> dict[str, Tensor]:
        """Return the recorded tensors in their own dtypes on `device`, to which they are copied once."""
        if device not in self._tensors_by_device:
            dtypes, tensors = {ORDER: "int64", **self.recorded.constants}, self.recorded.tensors
            self._tensors_by_device[device] = {n: t.to(device, getattr(torch, dtypes[n])) for n, t in tensors.items()}
        return self._tensors_by_device[device]


class _Source(str):
    """Python source, which stays as it is where a dictionary that holds it is printed."""

    __repr__ = str.__str__


def adapt_denoiser(adapter: DiffusersAdapter, call: PipelineCall) -> PipelineAdapter:
    """Return the adapter that stores a denoiser as `adapter` does, and calls it as `call` records."""
    return PipelineAdapter(adapter.model_class, adapter.config, adapter.layout, recorded=call)


def read_recorded_denoiser(root: Path) -> tuple[nn.Module, ModelAdapter]:
    """Load a denoiser that rfdistill has written into `root` with its call, alone or in its pipeline."""
    folder = root / find_pipeline_class(root)[1] if (root / pipelines.INDEX_FILE).is_file() else root
    module, adapter = read_model(root, folder)
    return module, adapt_denoiser(adapter, PipelineCall.load(root))
