"""Noticing that values or conditions are not normalised as they were in the network's training.

The data is blamed only where a rescaled copy of it fits the network clearly better.
"""

from collections.abc import Callable
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow.conditions import Conditions
from rfdistill.models.convention import Convention
from rfdistill.models.detect.fit import (
    FEW_IMAGES,
    GOOD_MISFIT,
    UNCHECKED,
    WORST_MISFIT,
    measure_knowledge,
    measure_misfit,
)
from rfdistill.models.detect.risk_meter import SAMPLES, RiskMeter, is_clearly_lower
from rfdistill.models.detect.space import draw_samples

_MARGIN = 0.1  # share of the risk
_CHANCE_STDERRS = 4  # more than usual, since neighbouring blocks of a series are still alike

Read = Callable[[RiskMeter], Convention]  # finds the reading that suits a meter's data best


def _list_normalisations(values: Tensor) -> dict[str, Tensor]:
    """Return `values` `[N, ...]` under each usual normalisation of their last axis, by its description."""
    rows = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    low, high = rows.aminmax(dim=0)
    unit = (values - (low + high) / 2) / (high - low).clamp(min=1e-6)
    return {
        "scaled to [−1, 1]": 2 * unit,
        "scaled to [0, 1]": unit + 0.5,
        "standardised": (values - rows.mean(0)) / rows.std(0).clamp(min=1e-6),
    }


def _read_float_conditions(meter: RiskMeter) -> dict[str, Tensor]:
    labels = meter.labels
    tensors = labels.tensors if isinstance(labels, Conditions) else {}
    return {name: values for name, values in tensors.items() if values.is_floating_point()}


def check_condition_scales(meter: RiskMeter, convention: Convention) -> None:
    """Raise `UserError` if the network's risk is clearly lower with one of its conditions rescaled."""
    times = meter.spread_times(0.15, 0.5)[: 2 * FEW_IMAGES]  # a condition matters while the sample is faint

    def measure(changes: dict[str, Tensor]) -> Tensor:
        changed = meter.with_values(changes)
        return changed.measure_risks(convention, times, changed.labels)

    for name, values in _read_float_conditions(meter).items():
        mean, spread = values.mean(0), float(values.std(0).mean()) / 2
        trials = _list_normalisations(values)
        trials |= {f"spread {factor:g} times as wide": mean + factor * (values - mean) for factor in (0.5, 0.7, 1.4, 2)}
        trials |= {f"moved by {offset:+.2g}": values + offset for offset in (-spread, spread)}
        given, risks = measure({}), {how: measure({name: trial}) for how, trial in trials.items()}
        best = min(risks, key=lambda how: float(risks[how].mean()))
        if is_clearly_lower(risks[best], given, _MARGIN):
            raise UserError(
                f"The condition {name} is not normalised as in the teacher's training: the risk is "
                f"{given.mean():.3f} as it is, and {risks[best].mean():.3f} when it is {best}. Save it as the network "
                f"was given it. {UNCHECKED}"
            )


def _measure_chance_offset(values: Tensor, groups: np.ndarray | None) -> float:
    """Return how far `values` `[N, ...]` from only these `groups` can lie from the training data by chance."""
    if groups is None or len(names := np.unique(groups)) < 2:
        return 0.0
    means = torch.stack([values[torch.from_numpy(groups == name)].mean(0) for name in names])
    return _CHANCE_STDERRS * float((means.var(0).mean() / len(names)).sqrt())


def check_value_scale(meter: RiskMeter, convention: Convention, read: Read) -> None:
    """Raise `UserError` if samples that are no images fit the network badly, and well once they are rescaled.

    They are tried in the usual normalisations, doubled and halved, and then with the moments of its own samples. A
    few episodes, or one slow series, have moments of their own, so a change within their chance blames nothing.
    """
    if meter.images.holds_images or (misfit := measure_misfit(meter, convention, 2 * FEW_IMAGES)) < GOOD_MISFIT:
        return
    values, best = meter.encode_images(convention), (misfit, meter, convention)
    waiting = [values / 2, 2 * values, *_list_normalisations(values).values()]
    for _ in range(len(waiting) + 2):
        if waiting:
            trial = waiting.pop()
        else:
            samples = draw_samples(*best[1:])
            real = values[: len(samples)]  # those with the samples' conditions
            trial = samples.mean(0) + samples.std(0) / real.std(0).clamp(min=1e-6) * (values - real.mean(0))
        rescaled = meter.with_values({SAMPLES: trial})
        reading = read(rescaled)
        best = min(best, (measure_misfit(rescaled, reading, 2 * FEW_IMAGES), rescaled, reading), key=itemgetter(0))
        if best[0] < min(misfit, WORST_MISFIT) / 3:
            if (trial - values).square().mean().sqrt() < _measure_chance_offset(values, meter.images.groups):
                return
            raise UserError(
                f"The samples are not normalised as in the teacher's training: they have mean {values.mean():.3g} and "
                f"deviation {values.std():.3g}, and fit it far better with {trial.mean():.3g} and {trial.std():.3g}. "
                f"Save them as the network was given them. {UNCHECKED}"
            )


def check_normalised(meter: RiskMeter, convention: Convention, read: Read) -> None:
    """Raise `UserError` if a network that fits no reading knows far more of the data once all of that is normalised."""
    tensors = _read_float_conditions(meter)
    if not meter.images.holds_images:
        tensors[SAMPLES] = meter.encode_images(convention)
    options = {name: _list_normalisations(values) for name, values in tensors.items()}
    knowledge = measure_knowledge(meter, convention)
    for how in next(iter(options.values()), ()):
        normalised = meter.with_values({name: trials[how] for name, trials in options.items()})
        if measure_knowledge(normalised, read(normalised)) > 2 * knowledge + _MARGIN:
            ranges = ", ".join(f"{name} from {v.min():.3g} to {v.max():.3g}" for name, v in tensors.items())
            raise UserError(
                f"The data is not normalised as in the teacher's training: it has {ranges}, and fits far better when "
                f"{how}. Save it as the network was given it. {UNCHECKED}"
            )
