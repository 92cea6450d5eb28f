"""Measuring in which order a diffusers network takes the sample and the conditions that are joined as channels.

This comes before the network's convention is measured, and so cannot rely on it. But every flow and every diffusion
passes through a time at which data and noise are equally strong, and there each kind of prediction has a known target.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import is_clearly_lower, make_space
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.diffusers_folder import SAMPLE, DiffusersAdapter
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision

log = logging.getLogger(__name__)

_MAX_CONDITIONS = 4  # which have 120 orders with the sample
_SEARCH_EXAMPLES, _EXAMPLES = 8, 64  # on which that time is found, and on which the orders are then compared
_TIMESTEPS = (0.5, 10, 25, 50, 100, 200, 300, 400, 500, 650, 800)  # a fraction, or a step of up to some thousands
_FLOW, _DIFFUSION = 0.5, 0.5**0.5  # the factor s in the input x = s·(data + noise)
_MARGIN = 0.05  # by which the best order's risk must be lower than the next

Reading = Callable[[Tensor, Tensor], Tensor]  # the estimate of the data, from the input and the network's output
_READINGS: dict[float, list[Reading]] = {
    _FLOW: [
        lambda x, data: data,
        lambda x, noise: 2 * x - noise,
        lambda x, velocity: x + velocity / 2,
        lambda x, negative_velocity: x - negative_velocity / 2,
    ],
    _DIFFUSION: [lambda x, data: data, lambda x, noise: x / _DIFFUSION - noise, lambda x, v: _DIFFUSION * (x - v)],
}


def resolve_channel_order(
    network: Network, train: ImageSet, convention: Convention, vae: Autoencoder | None, check: bool
) -> Network:
    """Return `network` with the order of its joined channels, if it has such and the order is not recorded yet.

    The risk on examples of `train` decides, and of the `convention` only the range of pixels or latents is used.
    Without `check`, the sample comes first and then the conditions as they were given.
    """
    adapter, names = network.adapter, list(network.example_arguments)
    if not isinstance(adapter, DiffusersAdapter) or adapter.channels or len(given := adapter.list_channels(names)) < 2:
        return network
    if not check:
        log.info("Assuming, unchecked, that its channels are %s.", _describe(given))
        return network.with_recorded_call({"channels": given})
    require(
        len(given) <= _MAX_CONDITIONS + 1,
        f"{len(given) - 1} conditions are joined as channels, and the order of at most {_MAX_CONDITIONS} can be "
        "measured: save them as one array, in the order of training.",
    )
    measure = partial(_measure_order, network, given, train[:_EXAMPLES], convention, vae)
    return network.with_recorded_call({"channels": ranks.run_on_rank_zero(measure)})


def _measure_order(
    network: Network, given: list[str], examples: ImageSet, convention: Convention, vae: Autoencoder | None
) -> tuple[str, ...]:
    """Return the order of the channels `given` with the least risk, or raise `UserError` if none is clearly best."""
    data = make_space(convention, vae).encode(examples.read()[0]).to(network.device)
    network = network.with_convention(convention).bind_input(tuple(data.shape[1:]), 0)
    noise = keys.draw_noise(("channels",), range(len(data)), data.shape[1:]).to(data.device)
    conditions: Any = network.to_model_condition(examples.read_conditions().to(data.device), data)

    @torch.no_grad()
    @full_precision()
    def measure_risks(order: tuple[str, ...], scale: float, timestep: float, rows: slice) -> Tensor:
        """Return the squared error of each reading's estimate of each example in `rows`, as `[readings, rows]`."""
        x, adapter = scale * (data[rows] + noise[rows]), replace(network.adapter, channels=order)  # type: ignore[type-var]
        arguments = {name: tensor[rows] for name, tensor in conditions.items()}
        output = adapter.call(network.module, x, x.new_full((len(x),), timestep), arguments)
        errors = torch.stack([read(x, output) - data[rows] for read in _READINGS[scale]])
        return errors.square().flatten(2).mean(2).nan_to_num(torch.inf).cpu()

    batches = [slice(start, start + _SEARCH_EXAMPLES) for start in range(0, len(data), _SEARCH_EXAMPLES)]
    config = network.adapter.architecture
    table = config["num_train_timesteps"] if config.get("time_embedding_type") == "learned" else torch.inf
    times = list(product(_READINGS, (timestep for timestep in _TIMESTEPS if timestep < table)))
    risks = {}
    for order in permutations(given):
        scale, timestep = min(times, key=lambda at: float(measure_risks(order, at[0], at[1], batches[0]).mean(1).min()))
        by_reading = torch.cat([measure_risks(order, scale, timestep, rows) for rows in batches], 1)
        risks[order] = by_reading[by_reading.mean(1).argmin()]
    best, second = sorted(risks, key=lambda order: float(risks[order].mean()))[:2]
    compared = f"{_describe(best)} (risk {risks[best].mean():.3g})", f"{_describe(second)} ({risks[second].mean():.3g})"
    require(
        is_clearly_lower(risks[best], risks[second], _MARGIN),
        f"The teacher fits its channels about as well as {compared[0]} and as {compared[1]}: check that it is trained "
        "on this data, and save conditions that it cannot tell apart as one array, in the order of training.",
    )
    log.info("Its channels are %s, and not %s.", *compared)
    return best


def _describe(order: Any) -> str:
    return " + ".join("the sample" if name == SAMPLE else name for name in order)
