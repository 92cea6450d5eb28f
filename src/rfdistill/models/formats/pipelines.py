"""Folders of several diffusers parts: a pipeline, or a checkpoint of accelerate with `unet` and `unet_ema`."""

import logging
import math
import shutil
from pathlib import Path

from rfdistill.errors import require
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

NETWORKS = ("UNet2DModel", "DiTTransformer2DModel")
_INDEX = "model_index.json"


def _parts(folder: Path) -> dict[str, str]:
    """Subfolder → its class. Empty for a plain model folder."""
    if (folder / _INDEX).is_file():
        entries = read_json(folder / _INDEX).items()
        return {name: kind[-1] for name, kind in entries if isinstance(kind, list) and kind[0] and name[0] != "_"}
    configs = [] if (folder / "config.json").exists() else sorted(folder.glob("*/config.json"))
    return {path.parent.name: read_json(path).get("_class_name") for path in configs}


def find_network_folder(folder: Path, wanted: str | None = None) -> Path:
    """Where the network is: `folder` itself, the part `wanted`, or its only network, or else that one's EMA."""
    parts = _parts(folder)
    # The first DiT pipelines name their transformer by its old class.
    names = [name for name, kind in parts.items() if kind in (*NETWORKS, "Transformer2DModel")]
    if wanted is not None:
        require(
            wanted in names, f"teacher.weights={wanted} is no network in {folder}: use one of {names}, or unset it."
        )
        return folder / wanted
    if not parts:
        return folder
    names = [name for name in names if "ema" in name.split("_")] or names
    require(
        names, f"{folder} has no {' or '.join(NETWORKS)}, only {', '.join(map(str, parts.values()))}: use one that has."
    )
    require(len(names) == 1, f"{folder} has several networks: set teacher.weights={' or '.join(names)}.")
    return folder / names[0]


def find_vae_folder(folder: Path) -> Path | None:
    names = [name for name in _parts(folder) if name in ("vae", "vqvae")] if folder.is_dir() else []
    return folder / names[0] if names else None


def read_scheduler_shift(folder: Path) -> float | None:
    """Of the flow scheduler that the folder comes with."""
    path = folder / "scheduler" / "scheduler_config.json"
    config = read_json(path) if path.is_file() else {}
    if unusual := [
        key for key, value in config.items() if value and (key.startswith("use_") or key == "shift_terminal")
    ]:
        if unusual != ["use_flow_sigmas"]:
            log.warning(
                "The scheduler's %s is not followed: set eval.shift to the shift that you sample with.", unusual[0]
            )
        if "use_dynamic_shifting" in unusual:
            return None
    shift = config.get("flow_shift") if config.get("use_flow_sigmas") else config.get("shift")
    return float(shift) if isinstance(shift, int | float) and math.isfinite(shift) else None


def copy_other_components(source: Path, network: Path, target: Path) -> None:
    """All the parts of `source` but `network`; nothing for a plain model folder."""
    if network != source:
        for name in _parts(source).keys() - {network.name}:
            atomic.copy_files(source / name, target / name)
        for file in (*source.glob(_INDEX), *source.glob("*.py")):
            shutil.copyfile(file, target / file.name)


def write_scheduler_shift(folder: Path, shift: float) -> None:
    """So that an exported pipeline's scheduler has the grid that it was scored on."""
    path = folder / "scheduler" / "scheduler_config.json"
    if path.is_file() and (config := read_json(path)).get("shift", shift) != shift:
        atomic.write_json(path, config | {"shift": shift})
