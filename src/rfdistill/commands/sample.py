"""The `sample` command: generate from an exported model or any other, as PNG files or one array."""

import logging
import shutil
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from rfdistill.data.prompts import read_prompts
from rfdistill.data.reading import read_conditions
from rfdistill.data.space import makes_images
from rfdistill.errors import require
from rfdistill.flow.fields import get_rules
from rfdistill.models.exported import FlowModel, find_model_folder, load_model
from rfdistill.models.foreign import load_foreign_model
from rfdistill.models.formats.folders import read_manifest
from rfdistill.models.formats.text_pipeline import PROMPT
from rfdistill.report.pictures import encode_png, make_grid
from rfdistill.runs.job import Job
from rfdistill.runtime import hardware
from rfdistill.runtime.devices import should_use_cuda
from rfdistill.settings.commands import SampleSettings
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, file_digest, json_digest, read_versioned, weights_digest
from rfdistill.storage.samples import NpyWriter, NpzWriter, PngWriter

log = logging.getLogger(__name__)

_GRID_IMAGES, _GRID_COLUMNS = 100, 10


def main(job: Job, settings: SampleSettings) -> None:
    """Load the exported model, and write `settings.n` samples to `job.out`. An interrupted command continues."""
    device = "cuda" if should_use_cuda(settings.accelerator, "accelerator") else "cpu"
    if "weights" in read_manifest(find_model_folder(settings.model)):
        require(not settings.teacher, "teacher has no effect on an export, which says how it is read: unset it.")
        model = load_model(settings.model, device, settings.precision, settings.network, settings.args, settings.call)
    else:
        model = load_foreign_model(settings, torch.device(device))
        settings = replace(settings, nfe=None, guidance=None)  # which it has taken
    model = model.with_sampling(settings.nfe, settings.sampler, settings.shift, settings.guidance, settings.start)
    conditions = _read_requested_conditions(settings, model)
    if conditions and "n" not in job.user_keys:
        settings = replace(settings, n=len(next(iter(conditions.values()))))
    labels = model.labels(settings.n, settings.labels)
    hardware.tune_process(model.device)
    hardware.log_device(model.device, hardware.choose_dtype(settings.precision, model.device))

    writer = _choose_writer(job, settings, model, labels)
    out_is_file = writer.path == job.out and not isinstance(writer, PngWriter)  # then its folder may hold anything
    folder, stem = (job.out.parent, job.out.stem) if out_is_file else (job.out, "samples")
    progress = folder / f".{stem}.progress.json"
    if not progress.exists() and not isinstance(writer, PngWriter):  # PNG files are smaller than their pixels
        _check_free_space(folder, settings.n, model)
    identity = _digest_request(settings, model, conditions)
    done = _start_or_resume(progress, identity, writer)

    batches = model.stream(
        settings.n,
        nfe=None,
        labels=settings.labels,
        seed=settings.seed,
        batch_size=settings.batch_size,
        start=done,
        conditions=conditions,
    )
    with tqdm(desc="sampling", initial=done, total=settings.n, leave=False, disable=not sys.stderr.isatty()) as bar:
        for batch in batches:
            writer.add(done, batch.numpy())
            tenths_before = 10 * done // settings.n
            done += len(batch)
            atomic.write_json(progress, {"format_version": FORMAT_VERSION, "identity": identity, "done": done})
            bar.update(len(batch))
            if bar.disable and tenths_before < 10 * done // settings.n < 10:  # without a bar, a line for each tenth
                log.info("  %d of %d images", done, settings.n)
    if settings.grid and not out_is_file and isinstance(writer, NpzWriter | PngWriter):
        images = np.stack(writer.read_first(min(settings.n, _GRID_IMAGES)))
        atomic.write_bytes(folder / "grid.png", encode_png(make_grid(images, _GRID_COLUMNS)))
    writer.finish()
    progress.unlink()
    writer.clean_up()
    log.info(
        "Wrote %d %s at %s to %s",
        settings.n,
        "images" if makes_images(model.space) else "samples",
        model.sampling,
        writer.path,
    )


def _read_requested_conditions(settings: SampleSettings, model: FlowModel) -> Mapping[str, Tensor] | None:
    """Return the conditions in the file that the settings name, checked against the model, or None if it takes none."""
    if model.conditioning is None:
        require(settings.conditions is None, "This model takes no conditions: leave conditions unset.")
        return None
    processors = get_rules(model.field).processors
    shapes = processors.shapes or model.conditioning.shapes
    require(
        settings.conditions,
        f"This model needs {', '.join(shapes)}: add conditions=FILE, with an array of each name, or prompts.",
    )
    path = Path(str(settings.conditions)).expanduser()
    given = {PROMPT: read_prompts(path)} if PROMPT in shapes else read_conditions(path, shapes)
    return model.conditioning.check(processors.encode(given), str(path)).tensors


def _choose_writer(
    job: Job, settings: SampleSettings, model: FlowModel, labels: Tensor | None
) -> NpyWriter | PngWriter:
    """Return the writer for what the model makes, and for the format that the settings or `out`'s suffix ask for."""
    out = job.out
    if not makes_images(model.space):
        require(
            out.suffix != ".npz" and not {"format", "grid"} & set(job.user_keys),
            "This model makes no images, so it writes samples.npy: unset format and grid, and set out to a folder or a "
            ".npy file.",
        )
        return NpyWriter(out if out.suffix == ".npy" else out / "samples.npy", settings.n, model.shape)
    if out.suffix == ".npz" or settings.format == "npz":
        return NpzWriter(out if out.suffix == ".npz" else out / "samples.npz", settings.n, model.shape, labels)
    return PngWriter(out, encode_png)


def _check_free_space(folder: Path, n: int, model: FlowModel) -> None:
    """Raise `UserError` unless an array of `n` samples of `model` fits the disk that `folder` is, or will be, on."""
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    require(
        n * model.sample_bytes <= free,
        f"n={n} samples take {n * model.sample_bytes / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f} GB free: "
        "lower n, or set another out.",
    )


def _digest_request(settings: SampleSettings, model: FlowModel, conditions: Mapping[str, Tensor] | None) -> str:
    """Return a hash of all that decides the images: the model's files and the sampling settings."""
    folder = find_model_folder(settings.model)
    files = sorted(path for path in (folder, *folder.rglob("*")) if path.is_file())
    options = [
        settings.n,
        settings.labels,
        settings.seed,
        settings.format,
        settings.precision,
        model.sampling.digest_fields(),
        *([] if files else [settings.model]),  # a name on the Hub
        *([settings.teacher] if settings.teacher else []),
        *([weights_digest(conditions)] if conditions else []),
    ]
    return json_digest([options, [file_digest(path) for path in files]])


def _start_or_resume(progress: Path, identity: str, writer: NpyWriter | PngWriter) -> int:
    """Return how many images an interrupted command has written, or create the `progress` file and return 0.

    Raise `UserError` if the output holds finished samples, or unfinished ones of another `identity`.
    """
    if not progress.exists():
        require(not writer.has_samples, f"{writer.path} already holds samples: set another out, or remove them.")
        atomic.write_json(progress, {"format_version": FORMAT_VERSION, "identity": identity, "done": 0})
        return 0
    stored = read_versioned(progress)
    require(
        stored["identity"] == identity,
        f"{writer.path} holds unfinished samples of another model or other settings: "
        "restore those, or set another out.",
    )
    done = writer.count_written(stored["done"])
    log.info("Continuing from image %d", done)
    return done
