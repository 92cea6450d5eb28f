"""The `sample` command: generate images from an exported model, as PNG files or one array."""

import logging
import sys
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
    """Load the exported model, and write `settings.n` samples to `job.out`. An interrupted command continues."""
    device = "cuda" if should_use_cuda(settings.accelerator, "accelerator") else "cpu"
    model = load_model(settings.model, device, settings.precision, settings.network, settings.args, settings.call)
    model = model.with_sampling(settings.nfe, settings.sampler, settings.shift, settings.guidance, settings.start)
    labels = model.labels(settings.n, settings.labels)
    hardware.tune_process(model.device)
    hardware.log_device(model.device, hardware.choose_dtype(settings.precision, model.device))

    out_is_file = job.out.suffix == ".npz"  # then its folder may hold anything
    folder, file = (job.out.parent, job.out) if out_is_file else (job.out, job.out / "samples.npz")
    writer: NpzWriter | PngWriter
    if out_is_file or settings.format == "npz":
        writer = NpzWriter(file, settings.n, model.shape, labels)
    else:
        writer = PngWriter(folder, encode_png)
    progress = folder / f".{file.stem}.progress.json"
    identity = _digest_request(settings, model)
    done = _start_or_resume(progress, identity, writer)

    batches = model.stream(
        settings.n, nfe=None, labels=settings.labels, seed=settings.seed, batch_size=settings.batch_size, start=done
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
    if settings.grid and not out_is_file:
        images = np.stack(writer.read_first(min(settings.n, _GRID_IMAGES)))
        atomic.write_bytes(folder / "grid.png", encode_png(make_grid(images, _GRID_COLUMNS)))
    writer.finish()
    progress.unlink()
    writer.clean_up()
    log.info("Wrote %d images at %s to %s", settings.n, model.sampling, writer.path)


def _digest_request(settings: SampleSettings, model: FlowModel) -> str:
    """Return a hash of all that decides the images: the model's files and the sampling settings."""
    files = sorted(path for path in find_model_folder(settings.model).rglob("*") if path.is_file())
    options = [
        settings.n,
        settings.labels,
        settings.seed,
        settings.format,
        settings.precision,
        model.sampling.digest_fields(),
    ]
    return json_digest([options, [file_digest(path) for path in files]])


def _start_or_resume(progress: Path, identity: str, writer: NpzWriter | PngWriter) -> int:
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
