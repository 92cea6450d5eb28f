"""Networks on disk: whatever a user points to, and the folders that we write, each with a manifest."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rfdistill.errors import require
from rfdistill.models.convention import Convention
from rfdistill.models.formats.checkpoint import read_checkpoint
from rfdistill.models.formats.diffusers_folder import read_diffusers_folder
from rfdistill.models.network import Network
from rfdistill.settings.teacher import NetworkSource
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_versioned

MANIFEST = "rfdistill.json"


def save_network(network: Network, folder: Path) -> None:
    with atomic.create_folder(folder) as temporary:
        network.adapter.save(network.module, temporary)
        write_manifest(temporary, network, network.adapter.manifest_fields())


def write_manifest(folder: Path, network: Network, more: Mapping[str, Any]) -> None:
    atomic.write_json(folder / MANIFEST, {"format_version": FORMAT_VERSION, **network.convention.to_record(), **more})


def restore_network(folder: Path, like: Network) -> Network:
    """What `save` wrote of a network of the same kind as `like`."""
    return like.with_module(like.adapter.load(folder)).freeze()


def read_manifest(path: Path) -> dict[str, Any]:
    """What we recorded of the model at `path`, if we wrote it."""
    file = (path if path.is_dir() else path.parent) / MANIFEST
    manifest = read_versioned(file) if file.is_file() else {}
    return manifest if path.is_dir() or manifest.get("file") == path.name else {}


def load_network(path: Path, source: NetworkSource | None = None, manifest: Mapping[str, Any] | None = None) -> Network:
    """A frozen float32 network, in the convention that its manifest records, or else in our own."""
    source = source or NetworkSource()
    require(path.exists(), f"{path} is not a folder or a file: give a diffusers folder or a checkpoint.")
    manifest = read_manifest(path) if manifest is None else manifest
    require(
        len(manifest.get("weights", ())) < 2,
        f"{path} is a mixture of several networks: give one of its subfolders, or sample from it.",
    )
    if path.is_file() or "class" in manifest or (source.network and not (path / "config.json").exists()):
        # The manifest has the class's name, but a file must not decide what is imported.
        require(
            source.network,
            f"{path} holds weights without their code: name the class or function, as in "
            f"{source.key}=path/to/file.py:{manifest.get('class', 'Name')}.",
        )
        module, form = read_checkpoint(path, source, manifest)
    else:
        require(
            replace(source, weights=None, key="") == NetworkSource(key=""),
            f"{path} is a diffusers folder, which names its own class: leave {source.key}, its args and its call "
            "unset, or give the weights file inside it.",
        )
        place = next(iter(manifest.get("weights", ())), ".")
        module, form = read_diffusers_folder(path, source.weights or (None if place == "." else place))
    return Network(module, form, Convention.from_record(manifest)).freeze()
