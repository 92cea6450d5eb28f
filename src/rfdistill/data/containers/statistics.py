"""Reading the .npz files in which pytorch-fid, ADM and EDM store the mean and covariance of real images' features."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rfdistill.data.containers.arrays import LazyArray, open_npz
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.errors import require

_TOLERANCE = 1e-3  # of the largest variance: more than storing a covariance in few bits can explain


@dataclass(frozen=True, eq=False)
class FeatureStatistics:
    """The mean `[D]` and covariance `[D, D]` in the file `path`, in float64, and how many `images` it also holds."""

    path: Path
    mean: np.ndarray
    covariance: np.ndarray
    images: int

    @property
    def digest(self) -> str:
        """A short hash of the mean and the covariance."""
        return hashlib.sha256(self.mean.tobytes() + self.covariance.tobytes()).hexdigest()[:16]


def holds_only_statistics(file: DataFile) -> bool:
    """Return whether `file` is a .npz file with `mu` and `sigma`, and without images."""
    arrays = _open_statistics(file)
    return bool(arrays) and not _count_images(arrays)


def _open_statistics(file: DataFile) -> dict[str, LazyArray]:
    """Return the arrays of `file` by name, or none unless it is a .npz file with `mu` and `sigma`."""
    arrays = {array.name: array for array in open_npz(file)} if file.suffix == ".npz" else {}
    return arrays if {"mu", "sigma"} <= arrays.keys() else {}


def describe_misplaced_statistics(file: DataFile) -> str:
    """Return the message for a file of statistics that was given where images are needed."""
    return (
        f"{file.display_name} holds statistics of features (mu and sigma), and no images: give images here. "
        "Only rfdistill score reads such a file, when data.root names it."
    )


def read_statistics(path: Path, state: ReadState) -> FeatureStatistics | None:
    """Return the checked statistics in `path`, or None unless it is a .npz file that holds some."""
    if not path.is_file() or not (arrays := _open_statistics(DataFile.on_disk(path))):
        return None
    mu, sigma, images = arrays["mu"], arrays["sigma"], _count_images(arrays)
    size = math.prod(mu.shape)
    shapes_fit = size > 1 and sigma.shape == (size, size)
    if images and not shapes_fit:  # then they are the mean and deviation that the images are normalised by
        return None
    require(
        shapes_fit and mu.dtype.kind in "fiu" and sigma.dtype.kind in "fiu",
        f"{path} has mu {list(mu.shape)} of {mu.dtype} and sigma {list(sigma.shape)} of {sigma.dtype}: "
        "save the features' mean [D] and covariance [D, D] as floats.",
    )
    state.count_bytes(size * size * sigma.dtype.itemsize, sigma.display_name)
    mean, covariance = mu.read_all().astype(np.float64).ravel(), sigma.read_all().astype(np.float64)
    require(
        np.isfinite(mean).all() and np.isfinite(covariance).all(),
        f"{path} holds NaN or infinite values: compute its mu and sigma again.",
    )
    variances = covariance.diagonal()
    require(
        variances.min() >= 0 and np.abs(covariance - covariance.T).max() <= _TOLERANCE * variances.max(),
        f"{sigma.display_name} is no covariance, which is symmetric and has no negative variance: compute it again.",
    )
    return FeatureStatistics(path, mean, covariance, images)


def _count_images(arrays: dict[str, LazyArray]) -> int:
    """Count the images that a file of statistics holds beside them."""
    return sum(array.shape[0] for array in arrays.values() if len(array.shape) > 2)
