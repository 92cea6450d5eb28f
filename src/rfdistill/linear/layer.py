"""A network's last layer as a ridge model: each pixel or token is a row, and the layer's input holds its features."""

from collections.abc import Iterable

import torch
from torch import Tensor

from rfdistill.flow.path import Interpolant
from rfdistill.linear.ridge import Statistics
from rfdistill.models.head import LinearHead
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision

_ROWS_PER_CHUNK = 16_384  # bounds a convolution's patches, which are nine times its input in size


@torch.no_grad()
def collect_layer_statistics(network: Network, head: LinearHead, batches: Iterable[Interpolant]) -> Statistics:
    """Return the statistics for regressing the velocity on the last layer's input, summed over batches and ranks.

    Their `risk` of some coefficients is the risk of the network whose last layer holds those coefficients.
    """
    coefficients = head.get_coefficients(network)
    total = Statistics.of(*(coefficients.new_zeros(0, size) for size in coefficients.shape))
    images_per_chunk = max(1, _ROWS_PER_CHUNK // len(head.used_rows))
    layer_inputs: list[Tensor] = []
    with full_precision():
        for batch in batches:
            if not len(batch.x):
                continue
            with head.get_layer(network).register_forward_pre_hook(lambda _, args: layer_inputs.append(args[0])):
                network(batch.x, batch.t, batch.labels)
            # The velocity is a·(output − b), so its error is that of a·output against u + a·b.
            factor, origin = network.velocity_factors(batch.x, batch.t)
            factors = (factor * torch.ones_like(batch.x)).flatten(1)[:, :1, None]
            targets = batch.u if origin is None else batch.u + factor * origin
            chunks = (tensor.split(images_per_chunk) for tensor in (layer_inputs.pop(), factors, targets))
            for hidden, a, u in zip(*chunks, strict=True):
                total += Statistics.of(
                    features=(a * head.to_features(network, hidden)).flatten(0, 1),
                    targets=head.to_targets(u).flatten(0, 1),
                )
    return Statistics(
        rows=sum(ranks.all_gather(total.rows)),
        gram=ranks.all_reduce_sum(total.gram),
        cross=ranks.all_reduce_sum(total.cross),
        energy=ranks.all_reduce_sum(total.energy),
    )
