"""Reading a text-to-image pipeline as a teacher, and its prompts as conditions. Text encoders are freed afterwards."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rfdistill.data.stored_rows import write_batches
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.formats import folders, hub, pipelines
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter, read_model, refuse_lora_beside
from rfdistill.models.formats.pipeline_call import PipelineCall, complete_options, encode_prompts, record_call
from rfdistill.models.formats.recording import Recorder
from rfdistill.models.formats.text_pipeline import (
    PipelineAdapter,
    adapt_denoiser,
    find_pipeline_class,
    iter_encoded,
    open_recorder,
)
from rfdistill.models.network import Network
from rfdistill.models.teacher import LoadedModel
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import file_digest, json_digest

log = logging.getLogger(__name__)

_TOLERANCE = 1e-3  # of the latents' norm, between our sample and the pipeline's


@dataclass(frozen=True)
class PipelineRequest:
    """How the owner calls a pipeline, and what an export may be for: any of `few_steps`, with a flow's `shift`."""

    options: Mapping[str, Any]
    steps: int | None = None
    few_steps: Collection[int] = ()
    shift: float | None = None
    check: bool = True


def load_pipeline(path: Path, request: PipelineRequest, cache_: Cache, device: torch.device) -> LoadedModel:
    """Load the denoiser of the pipeline at `path`, or of that name on the Hub, as its pipeline calls it."""
    root, revision = hub.resolve_path(path, "teacher.path", check=find_pipeline_class)
    pipeline_class, name = find_pipeline_class(root)
    refuse_lora_beside(root, root / name)
    options = complete_options(pipeline_class, request.options, request.steps)
    (module, plain), vae = read_model(root, root / name), Autoencoder.load(str(root / "vae"), device)
    module.to(device).requires_grad_(True)
    others = [part for part in pipelines.list_components(root) if part not in (name, "vae")]
    encoders = json_digest([file_digest(file) for part in others for file in sorted((root / part).glob("*.*"))])

    def record(folder: Path) -> None:
        recorder = open_recorder(root, module, options, vae=vae.model)
        call, convention, null = record_call(recorder, vae, request.few_steps, request.shift, encoders)
        example = Conditions(encode_prompts(recorder, call.conditions, ["a photograph"]))
        network = Network(module, adapt_denoiser(plain, call), convention).with_conditioning(
            Conditioning(example, null)
        )
        if request.check:
            _check_sampling(network.clone().freeze(), recorder)
        call.save(folder)
        folders.write_manifest(folder, network, {})

    key: dict[str, Any] = {
        "encoders": encoders,
        "config": [pipeline_class.__name__, plain.config, DiffusersAdapter.from_model(vae.model).config],
        "options": options,
        "steps": sorted(request.few_steps),
        "shift": request.shift,
        "check": request.check,
    }
    entry = ranks.run_on_rank_zero(lambda: cache_.get_or_build("pipelines", key, record))
    call, manifest = PipelineCall.load(entry), folders.read_manifest(entry)
    network = folders.assemble_network(module, adapt_denoiser(plain, call), manifest, entry)
    given = " ".join(f"{key}={value}" for key, value in options.items())
    log.info("%s, with %s, gives its %s: %s.", pipeline_class.__name__, given, name, ", ".join(call.conditions))
    return LoadedModel(network.to_device(device), manifest, vae, revision=revision)


@full_precision()
def _check_sampling(network: Network, recorder: Recorder) -> None:
    """Raise `UserError` unless `network` gives the pipeline's own sample, for a scheduler that adds no noise."""
    adapter = network.adapter
    assert isinstance(adapter, PipelineAdapter) and network.conditioning is not None
    if adapter.recorded.scheduler_name != type(recorder.pipeline.scheduler).__name__:
        return
    noise = keys.draw_noise(("pipeline",), range(1), tuple(adapter.recorded.shape)).to(network.device)
    theirs = recorder.run(["a photograph"], None, latents=adapter.pack(noise))
    ours = adapter.get_own_sampling(network).run(network, noise, network.conditioning.example.to(network.device))
    difference = float((adapter.pack(ours) - theirs).norm() / theirs.norm())
    require(
        difference < _TOLERANCE,
        f"Our sample differs from the pipeline's own by {difference:.1%}, so it does more than plain guidance and "
        "steps: take what asks for that, such as guidance_rescale, out of teacher.options.",
    )


def load_conditions(model: LoadedModel, prompts: Sequence[str], cache_: Cache) -> dict[str, np.ndarray]:
    """Return the conditions of `prompts`, mapped from the cache. The pipeline encodes any that are not there yet."""
    network = model.network
    assert network is not None and isinstance(network.adapter, PipelineAdapter) and network.conditioning and model.vae
    call, root, vae, conditioning = (
        network.adapter.recorded,
        network.adapter.processors.root,
        model.vae,
        network.conditioning,
    )

    def encode(folder: Path) -> None:
        log.info("Encoding %d prompts", len(prompts))
        batches = iter_encoded(open_recorder(root, network.module, call.options, vae=vae.model), call, prompts)
        write_batches(folder, (conditioning.check(batch, "the prompts").tensors for batch in batches), len(prompts))

    key = {"encoders": call.encoders, "options": call.options, "prompts": json_digest(list(prompts))}
    entry = ranks.run_on_rank_zero(lambda: cache_.get_or_build("prompts", key, encode))
    return {name: np.load(entry / f"{name}.npy", mmap_mode="r") for name in call.conditions}
