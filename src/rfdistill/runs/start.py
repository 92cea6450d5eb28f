"""Fitting a run's Gaussian start to its training images, once."""

import logging
import math

import torch

from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.inputs import RunInputs
from rfdistill.runtime import ranks
from rfdistill.storage import atomic

log = logging.getLogger(__name__)

_MAX_IMAGES, _MAX_VALUES = 20_000, 2**27  # which bounds the memory for large images


def load_or_fit_start(inputs: RunInputs, directory: RunDirectory, device: torch.device) -> GaussianStart:
    """Return the Gaussians of the training images, on `device`."""
    path = directory.stage_path("start", "pt")
    if not directory.has_file(path):
        train = inputs.encoded_splits.train
        images = train[: min(_MAX_IMAGES, _MAX_VALUES // math.prod(train.shape))]
        log.info("Fitting the Gaussian start to %d training examples", len(images))

        def fit() -> None:
            """Fit one Gaussian for each class that the teacher is told, and store them."""
            points, labels = images.read_points()[0], images.read()[1]
            by_class = (labels, len(inputs.splits.classes or ())) if inputs.teacher.is_conditional else ()
            atomic.write_tensors(path, GaussianStart.fit(points, *by_class).to_tensors())

        ranks.run_on_rank_zero(fit)
    return GaussianStart(**torch.load(path, device, weights_only=True))
