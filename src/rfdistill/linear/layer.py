"""A U-Net's last convolution as a ridge model: each pixel is a row, and its input patch the features."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad, unfold

from rfdistill.flow.path import Interpolant
from rfdistill.linear.ridge import Statistics
from rfdistill.models.unet import UNetField
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision

_ROWS_AT_ONCE = 16_384  # bounds the unfolded patches, which are nine times their layer in size


def layer_coefficients(field: UNetField) -> Tensor:
    """W `[9·C + 1, channels]` of the velocity, with the bias last."""
    layer = field.unet.conv_out
    return field.convention.sign * torch.cat([layer.weight.flatten(1), layer.bias[:, None]], 1).T.double().cpu()


@torch.no_grad()
def with_layer(field: UNetField, coefficients: Tensor) -> UNetField:
    probed = field.clone()
    layer, values = probed.unet.conv_out, field.convention.sign * coefficients.T
    layer.weight.copy_(values[:, :-1].reshape(layer.weight.shape))
    layer.bias.copy_(values[:, -1])
    return probed


@torch.no_grad()
def layer_statistics(field: UNetField, batches: Iterable[Interpolant]) -> Statistics:
    """Streamed, and summed over ranks."""
    layer = field.unet.conv_out
    size = layer.weight[0].numel() + 1
    total = Statistics.of(layer.weight.new_zeros(0, size), layer.weight.new_zeros(0, layer.out_channels))
    inputs: list[Tensor] = []
    with full_precision(), layer.register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0])):
        for batch in (batch for batch in batches if len(batch.x)):
            field(batch.x, batch.t, batch.labels)
            images = max(1, _ROWS_AT_ONCE // batch.x[0, 0].numel())
            for hidden, u in zip(inputs.pop().split(images), batch.u.split(images), strict=True):
                patches = pad(unfold(hidden, layer.kernel_size, padding=layer.padding), (0, 0, 0, 1), value=1.0)
                total += Statistics.of(patches.mT.flatten(0, 1), u.flatten(2).mT.flatten(0, 1))
    sums = (ranks.total(part) for part in (total.gram, total.cross, total.energy))
    return Statistics(sum(ranks.gather(total.rows)), *sums)
