"""Samples of any shape as vectors: of bounded size, and on one scale that does not magnify what hardly varies."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool2d

_MAX_SIDE, _MAX_VALUES = 16, 1024  # to which an image, and anything else, is pooled
NEARLY_CONSTANT = 0.1  # the share of the typical deviation below which a column is not scaled by its own


def shrink(tensor: Tensor) -> Tensor:
    """Return each row of `tensor` as a vector of bounded size: an image's thumbnail, or a sequence in fewer places."""
    values = tensor.float()
    if values.ndim == 4:
        return adaptive_avg_pool2d(values, (min(values.shape[2], _MAX_SIDE), min(values.shape[3], _MAX_SIDE))).flatten(
            1
        )
    if values.ndim == 3 and (places := max(1, _MAX_VALUES // values.shape[2])) < values.shape[1]:
        values = adaptive_avg_pool1d(values.mT, places)
    values = values.reshape(len(values), 1, -1)
    return (adaptive_avg_pool1d(values, 4 * _MAX_VALUES) if values.shape[2] > 4 * _MAX_VALUES else values)[:, 0]


def fit_standardization(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return `mean` and `scale` `[D]`, such that (x − mean)·scale standardises real `rows` `[N, D]`.

    A nearly constant column is divided by the typical deviation, so that an error there counts as it would in any other
    column. Adding constant columns changes nothing for the others.
    """
    deviations = rows.double().std(0)
    units = torch.where(find_varying_columns(rows), deviations, _compute_typical_deviation(deviations))
    return rows.double().mean(0).to(rows.dtype), units.reciprocal().to(rows.dtype)


def find_varying_columns(rows: Tensor) -> Tensor:
    """Return the mask `[D]` of the columns of `rows` `[N, D]` that are not nearly constant."""
    deviations = rows.double().std(0)
    return deviations > NEARLY_CONSTANT * _compute_typical_deviation(deviations)


def _compute_typical_deviation(deviations: Tensor) -> float:
    """Return the mean of `deviations`, weighted by themselves so that zeros do not count, and at most 1.

    That is the deviation of a flow's noise, beside which no column is small because another is in larger units.
    """
    return min(float(deviations.square().sum() / deviations.sum()), 1.0) if deviations.max() > 1e-12 else 1.0
