"""Writing an exported model: one network in its original format, or a weighted sum of several."""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from safetensors.torch import save
from torch import nn

from rfdistill.flow.fields import FieldWeights
from rfdistill.flow.sampling import Sampling
from rfdistill.models import lora
from rfdistill.models.exported import START_FILE
from rfdistill.models.formats import folders, pipelines
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter
from rfdistill.models.head import find_head
from rfdistill.models.network import Network
from rfdistill.models.pipeline_class import write_pipeline_class
from rfdistill.models.standalone import write_sampler
from rfdistill.models.stock_schedulers import align_scheduler, build_ddim_config
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json
from rfdistill.storage.privacy import hide_paths, hide_paths_in_file

log = logging.getLogger(__name__)

_VOCABULARIES = ("vocab.json", "tokenizer.json", "added_tokens.json")  # a token may look like a path


@dataclass(frozen=True)
class ExportInfo:
    """What an export's manifest records besides its networks: shapes, class names and sampling settings.

    Each field becomes the attribute of `FlowModel` with the same name.
    """

    shape: tuple[int, ...]
    point_shape: tuple[int, ...]
    classes: list[str] | None
    sampling: Sampling
    tuned: bool = False

    def to_record(self) -> dict[str, Any]:
        """Return the fields as one flat dict for the manifest, with those of `sampling` at the top level."""
        return self.sampling.to_record() | {name: value for name, value in asdict(self).items() if name != "sampling"}


def export_model(
    folder: Path,
    weights: FieldWeights,
    networks: Mapping[str, Network],
    info: ExportInfo,
    card: str,
    vae: Autoencoder | None = None,
    is_sampler_chosen: bool = False,
) -> None:
    """Write the velocity field Σ weights·networks to `folder`, with its manifest, sampler, model card and autoencoder.

    A single network whose weight is 1, or a constant that folds into its last layer, is written in the format that it
    came in, so that it can replace the original. Otherwise each network gets a subfolder, and the manifest the weights.
    A LoRA adapter is merged into its network, and also written beside it, into `adapter/`. No file keeps an
    absolute path, since an export is made to be shared. With `is_sampler_chosen`, the folder's
    usual loader runs the sampling of `info`, or refuses.
    """
    adapted = {name: networks[name] for name in weights if networks[name].lora_rank}
    networks = {name: lora.merge_adapter(networks[name]) for name in weights}
    name, weight_by_time = next(iter(weights.items()))
    network = networks[name]
    single = None
    if len(weights) == 1 and len(weight_by_time) == 1:
        single = _fold_scale_into_head(network, weight_by_time[0], info.point_shape)
    with atomic.create_folder(folder) as temporary:
        if single is not None:
            network = network.adapter.prepare_export(network.with_module(single), info.sampling)
            subfolder, record = network.adapter.export(network.module, temporary)
            weights = {subfolder: [1.0]}
            if not network.adapter.library:
                _align_loader(temporary, subfolder, network, info, is_sampler_chosen)
        else:
            for name in weights:
                record = networks[name].adapter.export_component(networks[name].module, temporary / name)
                folders.write_manifest(temporary / name, networks[name], record)
        for name, with_adapter in adapted.items():
            lora.save_adapter(
                with_adapter, place := (temporary if single is not None else temporary / name) / "adapter"
            )
            if isinstance(network.adapter, DiffusersAdapter):
                lora.save_pipeline_adapter(place, "unet" if "UNet" in type(network.module).__name__ else "transformer")
        if network.start and info.sampling.start:
            atomic.write_bytes(temporary / START_FILE, save(network.start.to_tensors()))
        if not info.sampling.adaptive:
            write_sampler(temporary, network, weights, info.sampling, info.point_shape, vae)
        if vae and not (temporary / "vae").exists():
            vae.save(temporary / "vae")
        folders.write_manifest(temporary, network, {**record, "weights": weights, **info.to_record()})
        atomic.write_text(temporary / "README.md", card)
        _hide_paths_in_texts(temporary)


def _align_loader(folder: Path, subfolder: str, network: Network, info: ExportInfo, is_sampler_chosen: bool) -> None:
    """Give an exported pipeline the stock scheduler that runs its sampling, or else a class of its own that does."""
    sampling, has_scheduler = info.sampling, bool(pipelines.read_scheduler_config(folder))
    pipelines.write_scheduler_shift(folder, sampling.shift)
    align_scheduler(folder, network)
    if has_scheduler and sampling.solver and sampling.sampler == "euler":
        pipelines.write_scheduler(folder, build_ddim_config(network, sampling.nfe) or {})
    elif is_sampler_chosen:
        if info.tuned:
            pipelines.remove_scheduler(folder)
        if (folder / pipelines.INDEX_FILE).is_file():
            conditions = list(network.conditioning.order) if network.conditioning else []
            write_pipeline_class(folder, subfolder, sampling.nfe, info.point_shape, network.is_conditional, conditions)


def _hide_paths_in_texts(folder: Path) -> None:
    """Cut each absolute path down to its last name, in the card, the configs and the manifests under `folder`."""
    for file in [file for file in folder.rglob("*") if file.suffix in (".md", ".json", ".yaml", ".yml")]:
        if file.name == folders.MANIFEST:  # whose class names may look like paths
            manifest = read_json(file)
            args = json.dumps(manifest.get("args"))
            if hide_paths(args) != args:
                log.info("The export leaves out the folders in teacher.args: give args when you load it.")
                atomic.write_json(file, manifest | {"args": json.loads(hide_paths(args))})
        elif file.name not in _VOCABULARIES:
            hide_paths_in_file(file)


def _fold_scale_into_head(network: Network, factor: float, shape: tuple[int, ...]) -> nn.Module | None:
    """Return a module whose velocity is `factor` times the network's, by scaling a copy's last layer.

    A factor of 1 returns the network's own module. Any other returns None unless the network predicts a velocity
    and ends in a linear layer. `shape` is that of one input.
    """
    if factor == 1:
        return network.module
    head = find_head(network, shape) if network.convention.prediction.endswith("velocity") else None
    return head.with_coefficients(network, factor * head.get_coefficients(network)).module if head else None
