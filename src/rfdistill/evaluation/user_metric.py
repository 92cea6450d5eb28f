"""The user's own score of a model, such as a policy's reward in their simulator."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow import keys
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.fields import VelocityField, get_rules
from rfdistill.flow.sampling import Sampling
from rfdistill.storage.formats import json_digest

# Gets a function (noise, conditions) → samples and a seed, and returns a score for each trial. Higher is better.
Metric = Callable[[Callable[..., Tensor], int], Any]
_KEPT_BYTES = 2**25  # of the conditions that a metric asks for


def identify_metric(metric: Metric) -> str:
    """Return the metric's name, with a digest of its source if it has any, so that an edit starts no mixed run."""
    name = getattr(metric, "__name__", type(metric).__name__)
    try:
        return f"{name} {json_digest(inspect.getsource(metric))}"
    except (OSError, TypeError):  # typed at a prompt, or no plain function
        return name


def run_metric(
    metric: Metric, field: VelocityField, sampling: Sampling, key: keys.Key, device: torch.device
) -> tuple[Estimate, dict[str, Tensor]]:
    """Return the mean score that `metric` gives `field` under `sampling`, and the conditions that it asked for.

    `key` decides its seed, which seeds torch too, so that models meet the same noise even if the metric does not.
    """

    asked: list[Mapping[str, Tensor]] = []
    edge = get_rules(field).processors

    def to_tensor(values: Any) -> Tensor:
        tensor = torch.as_tensor(values, device=device)
        return tensor.float() if tensor.is_floating_point() else tensor

    def sample(noise: Any, conditions: Any = None) -> Tensor:
        """Return the samples from `noise` `[B, ...]`, for labels or conditions by name, on the noise's device."""
        if isinstance(conditions, Mapping):
            conditions = Conditions(edge.encode({name: to_tensor(values) for name, values in conditions.items()}))
            if len(asked) * sum(rows.nbytes for rows in conditions.tensors.values()) < _KEPT_BYTES:
                asked.append({name: rows.to("cpu", copy=True) for name, rows in conditions.tensors.items()})
        elif conditions is not None:
            conditions = to_tensor(conditions)
        return edge.decode(sampling.run(field, to_tensor(noise), conditions)).to(torch.as_tensor(noise).device)

    seed = keys.seed_from_key(key) % 2**30  # which leaves room to add a trial's number, for any generator
    try:
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            torch.manual_seed(seed)
            result = metric(sample, seed)
        scores = torch.as_tensor(np.asarray(result.detach().cpu() if isinstance(result, Tensor) else result, float))
    except Exception as error:  # a user's code can raise anything
        raise UserError(
            f"eval.metric failed ({describe_user_error(error)}): give a function metric(sample, seed) that returns "
            "a number for each trial."
        ) from error
    require(
        scores.ndim == 1 and len(scores) > 1,
        f"eval.metric returned the shape {list(scores.shape)}: return a score for each of several trials, as a 1-D "
        "array and not their mean, so that noise can be told from a change.",
    )
    require(scores.isfinite().all(), "eval.metric returned NaN or infinity: give a failed trial a finite, low score.")
    estimate = Estimate(float(scores.mean()), torch.zeros(2), scores).pool_reference(np.arange(len(scores)))
    return estimate, {name: torch.cat([rows[name] for rows in asked]) for name in next(iter(asked), ())}
