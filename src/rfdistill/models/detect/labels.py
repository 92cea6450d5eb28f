"""Which of a network's labels is which class, and which means none."""

import logging
import shlex
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from rfdistill.data.images import ImageSet, Splits
from rfdistill.errors import UserError, require
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import NO_LABELS, Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, make_space

log = logging.getLogger(__name__)

_BETTER = 0.02  # of the risk
_TIMES = 0.0, 0.5  # a label matters while the image is mostly noise
_MANY_CLASSES, _PAIRS = 32, 2400


def check_label_count(classes: int, capacity: int | None, null: int | str | None, extra: int, measuring: bool) -> None:
    """`extra` counts the labels that the user says have no images. One more may be found by `measuring`."""
    require(
        classes, "The teacher is class-conditional and the images have no labels: give them some (see data.labels)."
    )
    if capacity is None:
        return
    has_null = isinstance(null, int)
    require(
        capacity - classes in (extra or has_null, extra + has_null)
        or (measuring and not extra and capacity == classes + 1),
        f"The teacher has {capacity} classes and the data has {classes}: give images of each class, name the label "
        "that means none in teacher.null_class, or count trailing labels that have no images in teacher.extra_classes.",
    )
    require(
        not isinstance(null, int) or null < capacity,
        f"teacher.null_class={null} is none of the teacher's {capacity} labels: use the last or the first.",
    )


def detect_labels(
    trial: RiskMeter, splits: Splits, capacity: int | None, extra: int, reading: Convention
) -> Convention:
    """With the null class, if there is one. Stops if the classes fit clearly better in another order."""
    if not trial.network.is_conditional:
        return reading
    assert splits.classes is not None
    classes, given = len(splits.classes), reading.null_class
    if capacity == classes + 1 and given in (None, 0, classes):
        reading = _first_or_last(trial, splits, reading, trailing=bool(extra))
    _check_order(trial, splits, reading)
    if given is not None:
        require(
            _means_none(trial, reading) is not False,
            f"teacher.null_class={given} does not act as no class, since its risk is that of a wrong label: unset it.",
        )
    elif capacity is None or (capacity == classes + 1 and not extra):
        candidates: list[int | str] = [classes, NO_LABELS] if reading.null_class is None else [reading.null_class]
        null = next((null for null in candidates if _means_none(trial, replace(reading, null_class=null))), None)
        require(
            null is not None or capacity is None,
            f"The teacher has {capacity} classes and the data has {classes}, and the spare label does not act as no "
            "class: give images of each class, or set teacher.extra_classes=1 or teacher.null_class.",
        )
        reading = replace(reading, null_class=null)
        if null is not None:
            log.info("Measured: %s.", format_override("null_class", null))
    return reading


def _errors(trial: RiskMeter, reading: Convention, labels: Tensor | None) -> Tensor:
    return trial.measure_risks(reading, trial.spread_times(*_TIMES), labels)


def _first_or_last(trial: RiskMeter, splits: Splits, reading: Convention, trailing: bool) -> Convention:
    assert splits.classes is not None and trial.labels is not None
    classes, given = len(splits.classes), reading.null_class
    first, last = (replace(reading, null_class=null) for null in (0, classes))
    plain = [_errors(trial, side, trial.labels) for side in (first, last)]
    sorted_out = [_errors(trial, side, _assignment(trial, splits, side)[trial.labels]) for side in (first, last)]
    # If the classes are in another order too, each end is judged in the order that suits it best.
    in_order = not is_clearly_lower(min(sorted_out, key=Tensor.mean), min(plain, key=Tensor.mean), _BETTER)
    early, late = plain if in_order else sorted_out
    if is_clearly_lower(early, late, _BETTER / 4):
        require(
            given in (None, 0) and not trailing, "The teacher's null class is label 0: set teacher.null_class=0 alone."
        )
        return first
    if is_clearly_lower(late, early, _BETTER / 4):
        require(given != 0, f"The teacher's null class is its last label: set teacher.null_class={classes}.")
        return reading if trailing else last
    require(
        given is not None or trailing,
        f"The teacher has one label more than the data has classes, and fits alike with either end spare: "
        f"set teacher.null_class=0 or teacher.null_class={classes}.",
    )
    return reading


def _means_none(trial: RiskMeter, reading: Convention) -> bool | None:
    """No label does clearly better than a wrong one. None if the network's labels matter too little to tell."""
    assert trial.labels is not None
    classes = int(trial.labels.max()) + 1
    others = (trial.labels + 1 + torch.arange(len(trial.labels)) % max(1, classes - 1)) % classes
    right, wrong = (_errors(trial, reading, labels) for labels in (trial.labels, others))
    if isinstance(reading.null_class, int) and trial.network.device.type != "cpu" and _may_overflow(trial, reading):
        return False
    try:
        none = _errors(trial, reading, None)
    except Exception:  # a user's code may refuse that label in any way
        return False
    return bool((none - right).mean() < 0.8 * (wrong - right).mean()) if is_clearly_lower(right, wrong, 0) else None


def _may_overflow(trial: RiskMeter, reading: Convention) -> bool:
    """A label out of range aborts a GPU, so one image is tried on the CPU first."""
    try:
        RiskMeter(trial.network.clone().cpu(), trial.images[:1], trial.vae).measure_risks(reading, torch.zeros(1), None)
    except Exception as error:
        return "device" not in str(error)  # a network that runs on a GPU only cannot be asked here
    return False


def _check_order(trial: RiskMeter, splits: Splits, reading: Convention) -> None:
    assert splits.classes is not None and trial.labels is not None
    order = _assignment(trial, splits, reading)
    given, other = (_errors(trial, reading, labels) for labels in (trial.labels, order[trial.labels]))
    if is_clearly_lower(other, given, _BETTER):
        names = ",".join(_quoted(splits.classes[index]) for index in order.argsort().tolist())
        raise UserError(
            f"The teacher's labels are in another order than the data's classes: its risk is {given.mean():.3f} as "
            f"they are, and {other.mean():.3f} in its own order. Add {shlex.quote(f'data.classes=[{names}]')}"
        )


def _quoted(name: str) -> str:
    plain = (
        name.isascii()
        and name.replace("_", "a").isalnum()
        and name.lower() not in ("null", "true", "false", "nan", "inf")
    )
    return (
        name
        if plain and (name[0].isalpha() or name == str(int(name) if name.isdecimal() else ""))
        else '"' + name.replace('"', '\\"') + '"'
    )


def _assignment(trial: RiskMeter, splits: Splits, reading: Convention) -> Tensor:
    """The label for each class, such that the total risk is least."""
    assert splits.classes is not None
    classes = len(splits.classes)
    measure = _risks if classes <= _MANY_CLASSES else _risks_at_start
    # Images that the trial does not hold, which then confirms the result.
    return torch.from_numpy(linear_sum_assignment(measure(trial, splits.train[::-1], reading, classes).numpy())[1])


def _risks(trial: RiskMeter, train: ImageSet, reading: Convention, classes: int) -> Tensor:
    """`[class, label]`."""
    each = max(2, _PAIRS // classes**2)
    own = RiskMeter(trial.network, train.match_labels(torch.arange(classes).repeat_interleave(each)), trial.vae)
    errors = [_errors(own, reading, torch.full((classes * each,), label)) for label in range(classes)]
    return torch.stack(errors, 1).reshape(classes, each, classes).mean(1)


def _risks_at_start(trial: RiskMeter, train: ImageSet, reading: Convention, classes: int) -> Tensor:
    """At t = 0, where the network sees nothing of the image, so that one call for each label serves all classes."""
    space, each = make_space(reading, trial.vae), 32
    chosen = train.match_labels(torch.arange(classes).repeat_interleave(each))
    means = torch.stack([space.encode(pixels).mean(0) for pixels in chosen.iter_batches(each)])
    x0 = keys.draw_noise(("labels",), range(1), means.shape[1:]).expand_as(means)
    batch = Interpolant(x0, torch.zeros(classes), x0, torch.from_numpy(np.arange(classes)))
    return torch.cdist(means.flatten(1), (x0 + trial.predict_velocity(reading, batch)).flatten(1)).square()
