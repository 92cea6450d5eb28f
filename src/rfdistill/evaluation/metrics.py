"""Distances between two sets of features: torch-fidelity's routines, and a standard error for FD."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch_fidelity import metric_fid, metric_kid, metric_prc

KID_SUBSET_SIZE = 1000


@dataclass(frozen=True, eq=False)
class Reference:
    """The features `[N, d]` of real images."""

    features: Tensor

    @cached_property
    def _statistics(self) -> dict[str, object]:
        return metric_fid.fid_features_to_statistics(self.features.double())

    @cached_property
    def _root(self) -> Tensor:
        """L with L·Lᵀ equal to the covariance."""
        values, vectors = torch.linalg.eigh(torch.as_tensor(self._statistics["sigma"]))
        return vectors * values.clamp(min=0).sqrt()

    def fd(self, features: Tensor) -> float:
        statistics = metric_fid.fid_features_to_statistics(features.double())
        metric = metric_fid.fid_statistics_to_metric(statistics, self._statistics, verbose=False)
        return max(metric[metric_fid.KEY_METRIC_FID], 0.0)  # equal sets can round to just below 0

    def influence(self, features: Tensor, labels: Tensor | None) -> Tensor:
        """ψ `[n]`, such that FD moves with the mean of ψ when the sample is drawn again (the delta method).

        With c = x − μ: ψ = 2(μ − μ_ref)·c + |c|² − cᵀTc, where T is the optimal transport map between the
        two Gaussians. The SVD of C·L gives cᵀTc without inverting a covariance that may be singular.
        Labels are fixed and not drawn, so ψ is centred within each.
        """
        x = features.double()
        centred = x - x.mean(0)
        left, singular, _ = torch.linalg.svd(centred @ self._root, full_matrices=False)
        transported = (len(x) - 1) ** 0.5 * (left.square() @ singular)
        shift = x.mean(0) - torch.as_tensor(self._statistics["mu"])
        psi = 2 * centred @ shift + centred.square().sum(1) - transported
        counts = None if labels is None else torch.bincount(labels)[labels]
        if labels is None or counts is None or counts.min() < 2:
            return psi - psi.mean()
        return (psi - torch.bincount(labels, psi)[labels] / counts) * (counts / (counts - 1)).sqrt()

    def scores(self, features: Tensor, kid_subsets: int) -> dict[str, Any]:
        size = min(KID_SUBSET_SIZE, len(features), len(self.features))
        kid = metric_kid.kid_features_to_metric(
            features.double(), self.features.double(), kid_subsets=kid_subsets, kid_subset_size=size, verbose=False
        )
        # The generated set goes first. In blocks, so that no N × N matrix is held.
        coverage = metric_prc.prc_features_to_metric(
            features, self.features, save_cpu_ram=True, prc_batch_size=500, verbose=False
        )
        return {
            "fd": self.fd(features),
            "kid": kid[metric_kid.KEY_METRIC_KID_MEAN],
            "precision": coverage[metric_prc.KEY_METRIC_PRECISION],
            "recall": coverage[metric_prc.KEY_METRIC_RECALL],
        }


def standard_error(influence: Tensor) -> float:
    """Of an FD from its ψ, or of the difference of two FDs on common noise from the difference of their ψ."""
    return float(influence.std() / len(influence) ** 0.5)


def bias_warning(samples: int, reference: int, dimensions: int) -> str | None:
    if min(samples, reference) >= max(KID_SUBSET_SIZE, dimensions):
        return None
    return (
        f"{samples} samples against {reference} real images in {dimensions} dimensions are few: FD is biased "
        f"upwards, and KID comes from subsets of {min(KID_SUBSET_SIZE, samples, reference)}, so it is noisy. "
        "Compare these scores with their floor and with each other only."
    )
