"""A network's last layer as a ridge model: each pixel or token is a row, and the layer's input the features."""

from collections.abc import Iterable

import torch
from torch import Tensor

from rfdistill.flow.path import Interpolant
from rfdistill.linear.ridge import Statistics
from rfdistill.models.head import LinearHead
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision

_ROWS_AT_ONCE = 16_384  # bounds a convolution's patches, which are nine times its input in size


@torch.no_grad()
def collect_layer_statistics(network: Network, head: LinearHead, batches: Iterable[Interpolant]) -> Statistics:
    """Streamed, and summed over ranks. The risk of some coefficients is that of the network which holds them."""
    coefficients = head.get_coefficients(network)
    total = Statistics.of(*(coefficients.new_zeros(0, size) for size in coefficients.shape))
    images = max(1, _ROWS_AT_ONCE // len(head.used_rows))
    inputs: list[Tensor] = []
    with full_precision():
        for batch in (batch for batch in batches if len(batch.x)):
            with head.get_layer(network).register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0])):
                network(batch.x, batch.t, batch.labels)
            # The velocity is a·(output − b), so its error is that of a·output against u + a·b.
            factor, origin = network.velocity_factors(batch.x, batch.t)
            factors = (factor * torch.ones_like(batch.x)).flatten(1)[:, :1, None]
            targets = batch.u if origin is None else batch.u + factor * origin
            for hidden, a, u in zip(*(part.split(images) for part in (inputs.pop(), factors, targets)), strict=True):
                total += Statistics.of(
                    (a * head.to_features(network, hidden)).flatten(0, 1), head.to_targets(u).flatten(0, 1)
                )
    sums = (ranks.all_reduce_sum(part) for part in (total.gram, total.cross, total.energy))
    return Statistics(sum(ranks.all_gather(total.rows)), *sums)
