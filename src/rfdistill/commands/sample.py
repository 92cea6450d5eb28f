"""`sample`: images from an exported model, as PNG files or one array. An interrupted command continues."""

import logging
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
from tqdm import tqdm

from rfdistill.errors import require
from rfdistill.models.exported import FlowModel, find_model_folder, load_model
from rfdistill.report.pictures import encode_png, make_grid
from rfdistill.runs.job import Job
from rfdistill.runtime import hardware
from rfdistill.runtime.devices import should_use_cuda
from rfdistill.settings.commands import SampleSettings
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, file_digest, json_digest, read_versioned
from rfdistill.storage.samples import NpzWriter, PngWriter

log = logging.getLogger(__name__)

_GRID_IMAGES, _GRID_COLUMNS = 100, 10


def main(job: Job, settings: SampleSettings) -> None:
    device = "cuda" if should_use_cuda(settings.accelerator, "accelerator") else "cpu"
    model = load_model(settings.model, device, settings.precision, settings.network, settings.args)
    model = model.with_sampling(settings.nfe, settings.sampler, settings.shift, settings.guidance)
    labels = model.labels(settings.n, settings.labels)
    hardware.tune_process(model.device)
    hardware.log_device(model.device, hardware.choose_dtype(settings.precision, model.device))

    named = job.out.suffix == ".npz"  # the file itself, in a folder that may hold anything
    folder, file = (job.out.parent, job.out) if named else (job.out, job.out / "samples.npz")
    sink = (
        NpzWriter(file, settings.n, model.shape, labels)
        if named or settings.format == "npz"
        else PngWriter(folder, encode_png)
    )
    progress = folder / f".{file.stem}.progress.json"
    identity = _identity(settings, model)
    start = _started(progress, identity, sink)

    batches = model.stream(settings.n, None, settings.labels, settings.seed, settings.batch_size, start)
    with tqdm(desc="sampling", initial=start, total=settings.n, leave=False, disable=not sys.stderr.isatty()) as bar:
        for batch in batches:
            sink.add(start, batch.numpy())
            tenths, start = 10 * start // settings.n, start + len(batch)
            atomic.write_json(progress, {"format_version": FORMAT_VERSION, "identity": identity, "done": start})
            bar.update(len(batch))
            if bar.disable and tenths < 10 * start // settings.n < 10:
                log.info("  %d of %d images", start, settings.n)
    if settings.grid and not named:
        atomic.write_bytes(
            folder / "grid.png",
            encode_png(make_grid(np.stack(sink.read_first(min(settings.n, _GRID_IMAGES))), _GRID_COLUMNS)),
        )
    sink.finish()
    progress.unlink()
    sink.clean_up()
    log.info("Wrote %d images at %s to %s", settings.n, model.sampling, sink.path)


def _identity(settings: SampleSettings, model: FlowModel) -> str:
    """Of all that decides the images."""
    files = sorted(path for path in find_model_folder(settings.model).rglob("*") if path.is_file())
    chosen = [settings.n, settings.labels, settings.seed, settings.format, settings.precision, asdict(model.sampling)]
    return json_digest([chosen, [file_digest(path) for path in files]])


def _started(progress: Path, identity: str, sink: NpzWriter | PngWriter) -> int:
    """How many images an earlier start has written."""
    if not progress.exists():
        require(not sink.has_samples, f"{sink.path} already holds samples: set another out, or remove them.")
        atomic.write_json(progress, {"format_version": FORMAT_VERSION, "identity": identity, "done": 0})
        return 0
    earlier = read_versioned(progress)
    require(
        earlier["identity"] == identity,
        f"{sink.path} holds unfinished samples of another model or other settings: restore those, or set another out.",
    )
    done = sink.count_written(earlier["done"])
    log.info("Continuing from image %d", done)
    return done
