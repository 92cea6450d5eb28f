"""`sample`: PNG files from an exported model."""

import logging

import numpy as np

from rfdistill.errors import require
from rfdistill.models.exported import load_model
from rfdistill.report.pictures import png, tile
from rfdistill.runs.job import Job
from rfdistill.runtime.hardware import prepare, wants_cuda
from rfdistill.settings.commands import SampleSettings
from rfdistill.storage import atomic

log = logging.getLogger(__name__)

_GRID_IMAGES, _GRID_COLUMNS = 100, 10


def main(job: Job, settings: SampleSettings) -> None:
    out = job.out
    device = "cuda" if wants_cuda(settings.accelerator) else "cpu"
    model = load_model(settings.model, device, settings.precision, settings.network, settings.args)
    model = model.sampled_with(settings.nfe, settings.sampler, settings.shift, settings.guidance)
    require(not any(out.glob("*.png")), f"{out} already holds PNG files: set another out, or remove them.")
    prepare(model.device)
    batches = model.stream(settings.n, None, settings.labels, settings.seed, settings.batch_size)
    shown: list[np.ndarray] = []
    for index, image in enumerate(image for batch in batches for image in batch.numpy()):
        atomic.write_bytes(out / f"{index:06d}.png", png(image))
        if index < _GRID_IMAGES:
            shown.append(image)
    atomic.write_bytes(out / "grid.png", png(tile(np.stack(shown), _GRID_COLUMNS)))
    log.info("Wrote %d images and grid.png to %s", settings.n, out)
