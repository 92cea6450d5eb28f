"""Networks on disk: whatever a user points to, and the folders that rfdistill writes, each with a JSON manifest."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from rfdistill.errors import require
from rfdistill.models import lora
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention
from rfdistill.models.formats import pipelines
from rfdistill.models.formats.checkpoint import CheckpointAdapter, read_checkpoint
from rfdistill.models.formats.diffusers_folder import read_diffusers_folder
from rfdistill.models.formats.own import read_own_network
from rfdistill.models.formats.pipeline_call import RECORD_FILE
from rfdistill.models.formats.policy import is_policy_folder, read_policy
from rfdistill.models.formats.text_pipeline import read_recorded_denoiser
from rfdistill.models.formats.weight_location import is_ema_name
from rfdistill.models.network import Network
from rfdistill.settings.teacher import NetworkSource
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_versioned

MANIFEST = "rfdistill.json"


def save_network(network: Network, folder: Path) -> None:
    """Write `network` and its manifest to `folder`, atomically and without rounding. Of LoRA, only the adapter."""
    with atomic.create_folder(folder) as temporary:
        if network.lora_rank:
            lora.save_adapter(network, temporary)
        else:
            network.adapter.save(network.module, temporary)
        fingerprint = {"fingerprint": network.fingerprint} if network.fingerprint else {}
        write_manifest(temporary, network, network.adapter.manifest_fields() | fingerprint)


def write_manifest(folder: Path, network: Network, fields: Mapping[str, Any]) -> None:
    """Write `rfdistill.json` in `folder`, with the format version, the network's convention and the extra `fields`."""
    manifest = {"format_version": FORMAT_VERSION, **network.convention.to_record(), **fields}
    if network.conditioning:
        network.conditioning.save_null(folder)
        manifest |= network.conditioning.to_record()
    atomic.write_json(folder / MANIFEST, manifest)


def restore_network(folder: Path, template: Network, load_base: Callable[[], Network] | None = None) -> Network:
    """Load what `save_network` wrote, as a frozen network with the architecture and convention of `template`.

    An adapter goes on the weights of `load_base()`, or else on those of `template`.
    """
    if (folder / lora.WEIGHTS).is_file():
        return lora.load_adapter(load_base() if load_base else template, folder)
    return template.with_module(template.adapter.load(folder)).freeze()


def read_manifest(path: Path) -> dict[str, Any]:
    """Return the manifest of the model folder or checkpoint file at `path`, or {} if rfdistill did not write it."""
    file = (path if path.is_dir() else path.parent) / MANIFEST
    manifest = read_versioned(file) if file.is_file() else {}
    return manifest if path.is_dir() or manifest.get("file") == path.name else {}


def find_weights_beside_ema(path: Path, source: NetworkSource, network: Network) -> dict[str, Callable[[], Network]]:
    """Return a loader of the plain weights at `path`, by name, if `network` is an EMA that was taken by default."""
    if source.weights is not None:
        return {}
    if isinstance(network.adapter, CheckpointAdapter):
        names = network.adapter.location.others if network.adapter.location.is_ema else ()
    else:
        names = tuple(pipelines.list_networks(path)) if path.is_dir() else ()
        names = names if any(map(is_ema_name, names)) else ()
    plain = [name for name in names if not is_ema_name(name)][:1]
    return {name: partial(load_network, path, replace(source, weights=name), {"place": name}) for name in plain}


def load_network(path: Path, source: NetworkSource | None = None, manifest: Mapping[str, Any] | None = None) -> Network:
    """Load a frozen float32 network from a diffusers folder, a checkpoint file, or a folder that rfdistill wrote.

    `source` names a checkpoint's class and arguments. `manifest` defaults to the one at `path`. The network has the
    convention that the manifest records, or else the default one.
    """
    source = source or NetworkSource()
    require(path.exists(), f"{path} is not a folder or a file: give a diffusers folder or a checkpoint.")
    manifest = read_manifest(path) if manifest is None else manifest
    require(
        len(manifest.get("weights", ())) < 2,
        f"{path} is a mixture of several networks: give one of its subfolders, or sample from it.",
    )
    if manifest.get("own_network") and source.network is None:
        module, adapter = read_own_network(path if path.is_dir() else path.parent, manifest)
    elif manifest.get("is_recorded"):
        module, adapter = read_recorded_denoiser(path if (path / RECORD_FILE).exists() else path.parent)
    elif is_policy_folder(path) and source.network is None:
        module, adapter = read_policy(path, manifest)
    elif path.is_file() or "class" in manifest or (source.network and not (path / "config.json").exists()):
        # The manifest has the class's name, but a file must not decide what is imported.
        require(
            source.network,
            f"{path} holds weights without their code: name the class or function, as in "
            f"{source.key}=path/to/file.py:{manifest.get('class', 'Name')}.",
        )
        module, adapter = read_checkpoint(path, source, manifest)
    else:
        require(
            replace(source, weights=None, key="") == NetworkSource(key=""),
            f"{path} is a diffusers folder, which names its own class: leave {source.key}, its args and its call "
            "unset, or give the weights file inside it.",
        )
        subfolder = next(iter(manifest.get("weights", ())), ".")
        module, adapter = read_diffusers_folder(path, source.weights or (None if subfolder == "." else subfolder))
        adapter = adapter.with_recorded_call(manifest)
    # The manifest of a checkpoint file, or of a pipeline's component, is one level up.
    return assemble_network(module, adapter, manifest, path if (path / MANIFEST).is_file() else path.parent)


def assemble_network(module: nn.Module, adapter: ModelAdapter, manifest: Mapping[str, Any], folder: Path) -> Network:
    """Return `module` as a frozen network with the convention and the conditions of the `manifest` in `folder`."""
    conditioning = Conditioning.from_manifest(manifest, folder)
    return Network(module, adapter, Convention.from_record(manifest)).with_conditioning(conditioning).freeze()
