"""Samples of any shape as vectors of bounded size."""

from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool2d

_MAX_SIDE, _MAX_VALUES = 16, 1024  # to which an image, and anything else, is pooled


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
