"""What a command takes from a stored run's config: a teacher's data, and the order of a run's conditions."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.settings.teacher import is_hub_name
from rfdistill.storage.documents import check_yaml

log = logging.getLogger(__name__)

_NETWORK_FOLDERS = ("teacher", "model", "checkpoints")


def read_run_config(folder: Path) -> dict[str, Any]:
    """Return the resolved config that the run in `folder` has stored."""
    path = folder / "config.yaml"
    try:
        check_yaml(content := path.read_bytes(), path)
        config = yaml.safe_load(content)
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not valid YAML ({summarize_error(error)}): restore the file.") from error
    require(isinstance(config, dict), f"{path} holds no settings: restore the file.")
    return config


def recall_teachers_data(values: dict[str, Any], user_keys: Collection[str]) -> None:
    """If `values` name no data for a loaded teacher, fill in that of the run which trained it, or raise `UserError`."""
    data, teacher = values.get("data", {}), values.get("teacher", {}).get("path")
    if data.get("name") or not teacher:
        return
    path = Path(teacher).resolve()
    require(
        path.exists() or is_hub_name(teacher),
        f"{teacher} is not a folder or a file: give a diffusers folder or a checkpoint.",
    )
    runs = [part.parent for part in (path, *path.parents) if part.name in _NETWORK_FOLDERS]
    run = next((run for run in runs if (run / "run.json").is_file()), None)
    if run is None or not _has_trained_its_teacher(run):
        raise UserError(
            f"teacher.path={teacher} needs the data that it was trained on: add data=folder data.root=PATH for your "
            "own, or data=cifar10, data=fashion_mnist or data=digits. Or add data=none, to go without."
        )
    stored = read_run_config(run)
    data |= {key: value for key, value in stored["data"].items() if key in data and f"data.{key}" not in user_keys}
    root = f" data.root={data['root']}" if data["root"] else ""
    log.info("Taking data=%s%s, on which %s trained this teacher.", data["name"], root, run)


def _has_trained_its_teacher(run: Path) -> bool:
    from rfdistill.runs.directory import read_identity  # it imports torch, which a wrong setting need not wait for

    return "teacher.steps" in read_identity(run)


def settle_condition_order(values: dict[str, Any], out: Path) -> None:
    """Put `data.conditions` in the order that the run in `out` began with, or by name for a network that we build.

    That network's layers follow this order, so a dictionary in another one would not fit its stored weights.
    """
    conditions = values.get("data", {}).get("conditions")
    if not isinstance(conditions, dict):
        return
    order = list(conditions) if values.get("teacher", {}).get("path") else sorted(conditions, key=str)
    if (out / "config.yaml").is_file():
        order = [*(read_run_config(out).get("data", {}).get("conditions") or ()), *order]
    values["data"]["conditions"] = {name: conditions[name] for name in order if name in conditions}
