"""`rfdistill.improve`: the command, for a network that lives in a notebook."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import nn

from rfdistill.commands import improve as command
from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.in_memory import write_images
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats import folders, in_memory
from rfdistill.models.teacher import LoadedModel
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import read_results
from rfdistill.results.selection import flatten_config
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import execute_run
from rfdistill.runtime import console
from rfdistill.runtime.devices import should_use_cuda
from rfdistill.settings.experiment import ExperimentSettings


@dataclass(frozen=True)
class Improvement:
    """`network` is to be sampled with `sampling`. Unless a correction was `accepted`, it has the weights that came in.

    `rows` are those of results.json.
    """

    network: nn.Module
    accepted: bool
    rows: list[dict[str, Any]]
    sampling: Sampling
    verdict: str


def improve(
    network: nn.Module,
    images: Any,
    labels: Any = None,
    nfe: int = 4,
    out: str | PathLike[str] | None = None,
    **settings: Any,
) -> Improvement:
    """A better network of the same class, for `nfe` steps. `network` itself is left as it is.

    `images` is a Dataset, a tensor or array, or a path as in `data.root`. `settings` are the command's, by their last
    name, as `prediction="data"`, or by section, as `eval={"samples": 500}`. With `out`, the run directory is kept,
    and the same call continues it.
    """
    require(isinstance(network, nn.Module), f"network is a {type(network).__name__}: give the nn.Module itself.")
    with TemporaryDirectory() as scratch, console.temporary_logging(), torch.random.fork_rng(devices=[]):
        folder = Path(scratch, "run") if out is None else Path(out).expanduser()
        own: dict[str, Any] = {"eval.nfe": nfe, "out": str(folder), "teacher.path": "memory"}
        values = compose_config(
            "improve", ["data=folder", "logger=csv"], own, settings | _data(images, labels, settings, Path(scratch))
        )
        values["teacher"]["path"] = None  # it was set so that settings of training are refused
        given, values["teacher"]["call"] = values["teacher"]["call"], None
        if out is None and "cache" not in settings:
            values["cache"] = str(Path(scratch, "cache"))
        chosen = to_settings(ExperimentSettings, values)
        require((chosen.trainer.devices or 1) == 1, "rfdistill.improve runs in one process: use the command for more.")
        device = _device(network, chosen.trainer.accelerator)
        teacher = in_memory.copy_as_network(network, given).to_device(device)
        model = LoadedModel(teacher, {}, LoadedModel.load(None, chosen.teacher, device).vae)
        job = Job("improve", values, folder, typed_keys=tuple(flatten_config(settings)))
        with torch.enable_grad():
            execute_run(job, chosen, command.recipe, command.check, device, model)

        results, improved = read_results(folder), copy.deepcopy(network)
        assert results.improve is not None
        if results.improve.accepted:
            improved.load_state_dict(
                folders.restore_network(folder / "checkpoints" / "improved", teacher).module.state_dict()
            )
        rows = results.to_json_dict()["rows"]
        return Improvement(
            improved,
            results.improve.accepted,
            rows,
            results.headline_rows()["improved"].sampling,
            describe_results(results),
        )


def _data(images: Any, labels: Any, settings: Mapping[str, Any], scratch: Path) -> dict[str, Any]:
    if isinstance(images, str | PathLike):
        require(labels is None or isinstance(labels, str | PathLike), "With a path for images, labels is a path too.")
        return {"data.root": str(images), **({} if labels is None else {"data.labels": str(labels)})}
    write_images(images, labels, scratch / "images", settings.get("pixels"))
    return {"data.root": str(scratch / "images")}


def _device(network: nn.Module, accelerator: str) -> torch.device:
    own = next(network.parameters()).device
    return (
        (own if own.type == "cuda" else torch.device("cuda", 0))
        if should_use_cuda(accelerator, "accelerator")
        else torch.device("cpu")
    )
