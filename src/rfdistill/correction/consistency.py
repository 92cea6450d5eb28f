"""Holding samples to the part of their condition that a real example decides, as an image decides its thumbnail.

Moments hardly notice a small error there, and a user who shrinks the sample again does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rfdistill.data.images import ImageSet
from rfdistill.evaluation.joint_features import shrink, shrink_conditions
from rfdistill.flow.conditions import Conditions

_MAX_UNEXPLAINED = 0.02  # the share of a value's variance that the regression may leave, on unseen examples
_RIDGE = 1e-5  # of the inputs' mean variance
_MIN_ERROR = 1e-4  # as a share of the variance: nothing is gained below it


@dataclass(frozen=True, eq=False)
class Consistency:
    """A linear map from a sample to the values `columns` of its conditions, each over its `scale`.

    `error` is the mean squared error that it makes on real examples.
    """

    weights: Tensor
    columns: Tensor
    scale: Tensor
    error: Tensor

    def compute_loss(self, x: Tensor, conditions: Conditions) -> Tensor:
        """Return the mean log of the squared error of the points `x`, which flattens out at that of real examples."""
        with torch.autocast(x.device.type, enabled=False):
            targets = shrink_conditions(conditions)[:, self.columns] / self.scale
            return ((_flatten_points(x) @ self.weights - targets).square().mean(1) + self.error).log().mean()


@torch.no_grad()
def fit_consistency(examples: ImageSet) -> dict[str, Tensor]:
    """Return the tensors of a `Consistency`, or none if the real `examples` decide no value of their conditions."""
    batches = [examples[start : start + 64] for start in range(0, len(examples), 64)]
    points = torch.cat([_flatten_points(batch.read_points()[0]) for batch in batches]).double()
    targets = torch.cat([shrink_conditions(batch.read_conditions()) for batch in batches]).double()
    variances, cut = targets.var(0), 3 * len(points) // 4
    scale = (variances + variances.median() + 1e-12).sqrt()  # a value that hardly varies must not count the most
    targets = targets / scale
    ridge = _RIDGE * cut * points.var(0).mean() * torch.eye(points.shape[1])
    weights = torch.linalg.solve(points[:cut].T @ points[:cut] + ridge, points[:cut].T @ targets[:cut])
    errors = (points[cut:] @ weights - targets[cut:]).square().mean(0)
    (columns,) = torch.where(errors < _MAX_UNEXPLAINED * variances / scale**2)
    if not len(columns):
        return {}
    fitted = {"weights": weights[:, columns], "scale": scale[columns], "error": errors[columns].mean() + _MIN_ERROR}
    return {"columns": columns} | {name: values.float() for name, values in fitted.items()}


def _flatten_points(x: Tensor) -> Tensor:
    """Return the regression's inputs: the values of `x`, pooled to about a thousand, and a 1."""
    return pad(x.flatten(1).float() if x[0].numel() <= 1024 else shrink(x), (0, 1), value=1.0)
