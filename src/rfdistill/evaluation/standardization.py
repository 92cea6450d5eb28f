"""Putting the columns of samples that are no images on one scale, without magnifying those that hardly vary."""

import torch
from torch import Tensor

NEARLY_CONSTANT = 0.1  # the share of the typical deviation below which a column is not scaled by its own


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
