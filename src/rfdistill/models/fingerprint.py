"""Noticing that a network's source has changed, by its output for a fixed input. Its weights would not show that."""

from dataclasses import replace

import torch

from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision

_TIMES = 0.2, 0.5, 0.8
_VALUES = 256  # of the output, that are kept
_TOLERANCE = 2e-3  # of the output's size. Other hardware rounds float32 otherwise, by far less


@torch.no_grad()
def take_fingerprint(network: Network, shape: tuple[int, ...]) -> list[float]:
    """Return some of the module's outputs for fixed noise of `shape`, in float32. No real example is used."""
    device = network.device
    x = keys.draw_noise(("fingerprint",), range(len(_TIMES)), shape).to(device)
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []), full_precision():
        torch.default_generator.manual_seed(0)
        if device.type == "cuda":
            torch.cuda.manual_seed(0)
        output = network.in_float32().raw_output(x, x.new_tensor(_TIMES), _make_condition(network, x)).flatten().cpu()
    kept = torch.randperm(len(output), generator=torch.Generator().manual_seed(0))[:_VALUES]
    return output[kept].nan_to_num(0.0, 0.0, 0.0).tolist()


def _make_condition(network: Network, x: torch.Tensor) -> Condition:
    """Return a condition for the points `x` that is the same whatever the data: noise for floats, and else ones."""
    if not isinstance(stand_in := network.make_stand_in(x), Conditions):
        return stand_in
    tensors = {
        name: keys.draw_noise(("fingerprint", name), range(len(x)), tuple(rows.shape[1:])).to(rows).sigmoid()
        if rows.is_floating_point()
        else torch.ones_like(rows)
        for name, rows in stand_in.tensors.items()
    }
    return replace(stand_in, tensors=tensors)


def check_fingerprint(network: Network, shape: tuple[int, ...], stored: list[float] | None) -> None:
    """Raise `UserError` unless `network` gives the `stored` outputs. A run from before they were stored has none."""
    if stored is None:
        return
    changed = f"The code of {type(network.module).__name__}, or of its call, has changed since this run began"
    advice = "Its stored scores would not compare with new ones: restore the code, or start a new run in another out."
    try:
        now, then = torch.tensor(take_fingerprint(network, shape)), torch.tensor(stored)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a user's code can raise anything
        raise UserError(f"{changed}, and now fails ({describe_user_error(error)}). {advice}") from error
    if now.shape == then.shape:  # else the data has another shape, which has a check of its own
        change = float((now - then).norm() / then.norm().clamp(min=1e-12))
        require(
            change < _TOLERANCE, f"{changed}: the same weights give an output that differs by {change:.1%}. {advice}"
        )
