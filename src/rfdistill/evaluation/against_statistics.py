"""Scoring samples against the stored mean and covariance of real images' features, without those images."""

import torch
from torch import Tensor

from rfdistill.data.containers.statistics import FeatureStatistics
from rfdistill.errors import require
from rfdistill.evaluation.extractors import INCEPTION_DIMENSIONS, FeatureExtractor, check_extractor_name
from rfdistill.evaluation.frechet import FeatureGaussian, GaussianTransport
from rfdistill.evaluation.uncertainty import Estimate, center_by_label
from rfdistill.runtime.hardware import full_precision


def choose_features(statistics: FeatureStatistics, requested: list[str] | None) -> str:
    """Return the name of the one extractor that `statistics` are taken to come from: `requested`, else Inception."""
    names = list(dict.fromkeys(requested or ["inception"]))
    require(len(names) == 1, f"{statistics.path} holds statistics of one kind of features: {_advise(statistics)}.")
    (name,) = names
    check_extractor_name(name)
    require(
        name != "classifier",
        f"The classifier features are trained on the real images, and {statistics.path} gives their statistics: "
        f"{_advise(statistics)}.",
    )
    if name == "inception":  # known before its weights are downloaded
        check_dimensions(statistics, name, INCEPTION_DIMENSIONS)
    return name


def check_dimensions(statistics: FeatureStatistics, name: str, dimensions: int) -> None:
    """Raise a UserError unless `statistics` have as many `dimensions` as the features of the extractor `name`."""
    require(
        len(statistics.mean) == dimensions,
        f"{statistics.path} holds statistics of {len(statistics.mean)} features, and {name} gives {dimensions}: "
        f"{_advise(statistics)}.",
    )


def _advise(statistics: FeatureStatistics) -> str:
    """Return what to set when the requested features do not fit `statistics`."""
    advice = "name the extractor that they were computed with in eval.features"
    if len(statistics.mean) == INCEPTION_DIMENSIONS:
        advice += ", which for pytorch-fid's and ADM's files is eval.features=[inception]"
    if statistics.images:
        return f"{advice}, or add data=folder eval.against=test to score against the file's images"
    return f"{advice}, or give the real images with data=folder data.root=PATH"


def could_be_rectified(statistics: FeatureStatistics) -> bool:
    """Return whether `statistics` can be of features that are never negative, as those after Inception's ReLU are.

    Such a feature has a positive mean, unless it is always 0.
    """
    is_always_zero = (statistics.mean == 0) & (statistics.covariance.diagonal() == 0)
    return bool(((statistics.mean > 0) | is_always_zero).all())


def list_warnings(statistics: FeatureStatistics, extractor: FeatureExtractor, samples: int) -> list[str]:
    """Return what the reader of an FD of `samples` samples against `statistics` must know."""
    file, dimensions = statistics.path.name, len(statistics.mean)
    needs_images = "KID, precision, recall and the floor need real images, and are left empty."
    if statistics.images:
        needs_images += (
            f" data=folder eval.against=test scores against the {statistics.images:,} images in {file}, divided into "
            "splits as any data is, in place of its statistics."
        )
    warnings = [
        needs_images,
        f"{file} does not say which network it is from: FD is right only if that was {extractor.name}. "
        "Its standard error covers the samples alone.",
    ]
    if samples <= dimensions:
        warnings.append(f"{samples} samples in {dimensions} dimensions are few: FD is biased upwards.")
    if extractor.name == "inception" and not extractor.is_fid:
        warnings.append("eval.inception_weights is not the FID weights file, so this score is no FID.")
    if extractor.name == "inception" and not could_be_rectified(statistics):
        warnings.append(f"Inception's features have positive means, and those in {file} do not, so this is no FID.")
    return warnings


def estimate_fd(features: Tensor, statistics: FeatureStatistics, device: torch.device) -> Estimate:
    """Return the Fréchet distance between the samples' `features` `[N, D]` and `statistics`, which count as exact."""
    mean, covariance = (torch.from_numpy(values).to(device) for values in (statistics.mean, statistics.covariance))
    transport = GaussianTransport(FeatureGaussian.fit(features, device), FeatureGaussian(mean, covariance))
    with full_precision():
        influence = transport.compute_influence(features)
    return Estimate(transport.fd, center_by_label(influence, None), reference=torch.zeros(2))
