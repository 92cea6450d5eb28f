"""The feature extractors that need no pixels: the standardised values themselves, and a function of the user's."""

from collections.abc import Callable

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.evaluation.sliced import SlicedReference
from rfdistill.evaluation.subspaces import SubspaceReference
from rfdistill.evaluation.vectors import find_varying_columns, fit_standardization, shrink
from rfdistill.results.rows import SLICED
from rfdistill.runtime.imports import import_object
from rfdistill.storage.formats import json_digest

MAX_EXAMPLES = 4096  # that the standardisation is fitted to


def build_value_extractor(name: str, train: ImageSet, device: torch.device) -> FeatureExtractor:
    """Return the extractor "values" or "sliced": the values, standardised as those of `train` are."""
    examples = train[:MAX_EXAMPLES]
    rows = torch.cat([flatten_values(batch) for batch in examples.iter_batches(256)])
    mean, scale = (moment.to(device) for moment in fit_standardization(rows))
    if name == SLICED:  # it is a mean over directions, which constant columns would dilute
        scale = scale * (len(scale) / max(1, int(find_varying_columns(rows).sum()))) ** 0.5
    return FeatureExtractor(
        name,
        json_digest(["standardized", examples.digest]),
        lambda x: (flatten_values(x) - mean) * scale,
        device,
        is_small=True,
        reference_class=SlicedReference if name == SLICED else SubspaceReference,
    )


def flatten_values(samples: Tensor) -> Tensor:
    """Return each sample as a vector, pooled only if its covariance would be too large to hold."""
    return samples.flatten(1).float() if samples[0].numel() <= 4096 else shrink(samples)


def load_user_extractor(name: str, train: ImageSet, device: torch.device) -> FeatureExtractor:
    """Import the function `name`, and check that it maps a batch of samples, as `train` stores them, to features."""
    function: Callable[[Tensor], Tensor] = import_object(name, "eval.features")

    def extract(samples: Tensor) -> Tensor:
        return torch.as_tensor(function(samples)).reshape(len(samples), -1).float()

    try:
        with torch.no_grad():
            features = extract(train[:4].read()[0].to(device))
    except Exception as error:  # a user's code can raise anything
        raise UserError(
            f"The features {name} fail on a batch of real samples ({describe_user_error(error)}): give a function "
            "from a tensor [B, ...] to features [B, D]."
        ) from error
    require(features.isfinite().all(), f"The features {name} are not finite on real samples: correct the function.")
    # Its values stand in for any weights, and a change in it so orphans the cached features.
    digest = json_digest([name.rpartition(":")[2], [f"{value:.3g}" for value in features.flatten()[:256].tolist()]])
    return FeatureExtractor(name, digest, extract, device, is_small=True)
