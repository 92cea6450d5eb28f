"""Working out which of a network's labels is which class, and which means no class."""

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
from rfdistill.flow.conditions import Condition
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import NO_LABELS, Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower

log = logging.getLogger(__name__)

_MARGIN = 0.02  # of the risk
_TIMES = 0.0, 0.5  # a label matters while the image is mostly noise
_MEAN_IMAGES = 4096  # from which the means of many classes are estimated
_MANY_CLASSES, _MATRIX_IMAGES = 32, 2400


def check_label_count(
    classes: int, capacity: int | None, null: int | str | None, extra_classes: int, is_measuring: bool
) -> None:
    """Raise `UserError` unless the network's `capacity` of labels fits the data's `classes`.

    `extra_classes` counts labels that the user says have no images. If `is_measuring`, one more may turn out
    to be the null class.
    """
    require(
        classes, "The teacher is class-conditional and the images have no labels: give them some (see data.labels)."
    )
    if capacity is None:
        return
    has_null = isinstance(null, int)
    require(
        capacity - classes in (extra_classes or has_null, extra_classes + has_null)
        or (is_measuring and not extra_classes and capacity == classes + 1),
        f"The teacher has {capacity} classes and the data has {classes}: give images of each class, name the label "
        "that means none in teacher.null_class, or count trailing labels that have no images in teacher.extra_classes.",
    )
    require(
        not isinstance(null, int) or null < capacity,
        f"teacher.null_class={null} is none of the teacher's {capacity} labels: use the last or the first.",
    )


def detect_labels(
    meter: RiskMeter, splits: Splits, capacity: int | None, extra_classes: int, convention: Convention
) -> Convention:
    """Return `convention` with the network's null class, if it has one.

    Raises `UserError` if the classes fit clearly better in another order.
    """
    if not meter.network.is_conditional:
        return convention
    assert splits.classes is not None
    classes, stated_null = len(splits.classes), convention.null_class
    if capacity == classes + 1 and stated_null in (None, 0, classes):
        convention = _locate_null_label(meter, splits, convention, trailing=bool(extra_classes))
    _check_order(meter, splits, convention)
    if stated_null is not None:
        require(
            _acts_as_null(meter, convention) is not False,
            f"teacher.null_class={stated_null} does not act as no class, since its risk is that of a wrong label: "
            "unset it.",
        )
        return convention
    has_spare = capacity == classes + 1 and not extra_classes
    candidates: list[int | str] = [] if meter.network.adapter.is_builtin else [NO_LABELS]
    if has_spare or capacity is None:
        candidates = [classes, *candidates] if convention.null_class is None else [convention.null_class]
    is_guess = capacity is not None and not has_spare
    null = next((n for n in candidates if _acts_as_null(meter, replace(convention, null_class=n), is_guess)), None)
    require(
        null is not None or not has_spare,
        f"The teacher has {capacity} classes and the data has {classes}, and the spare label does not act as no "
        "class: give images of each class, or set teacher.extra_classes=1",
    )
    if null is not None:
        log.info("Measured: %s.", format_override("null_class", null))
    return replace(convention, null_class=null)


def _measure_risks(meter: RiskMeter, convention: Convention, labels: Condition) -> Tensor:
    """Return each image's risk with these `labels`, at the noisy times where labels matter."""
    return meter.measure_risks(convention, meter.spread_times(*_TIMES), labels)


def _locate_null_label(meter: RiskMeter, splits: Splits, convention: Convention, trailing: bool) -> Convention:
    """Decide whether a network's one spare label is its first or its last, and return that as the null class.

    If the user has declared a `trailing` label without images, the last one is that, and no null class.
    """
    assert splits.classes is not None and isinstance(meter.labels, Tensor)
    classes, stated_null = len(splits.classes), convention.null_class
    first, last = (replace(convention, null_class=null) for null in (0, classes))
    as_given = [_measure_risks(meter, side, meter.labels) for side in (first, last)]
    reordered = [
        _measure_risks(meter, side, _match_classes_to_labels(meter, splits, side)[meter.labels])
        for side in (first, last)
    ]
    # If the classes are in another order too, each end is judged in the order that suits it best.
    in_order = not is_clearly_lower(min(reordered, key=Tensor.mean), min(as_given, key=Tensor.mean), _MARGIN)
    first_risks, last_risks = as_given if in_order else reordered
    if is_clearly_lower(first_risks, last_risks, _MARGIN / 4):
        require(
            stated_null in (None, 0) and not trailing,
            "The teacher's null class is label 0: set teacher.null_class=0 alone.",
        )
        return first
    if is_clearly_lower(last_risks, first_risks, _MARGIN / 4):
        require(stated_null != 0, f"The teacher's null class is its last label: set teacher.null_class={classes}.")
        return convention if trailing else last
    require(
        stated_null is not None or trailing,
        f"The teacher has one label more than the data has classes, and fits alike with either end spare: "
        f"set teacher.null_class=0 or teacher.null_class={classes}.",
    )
    return convention


def _acts_as_null(meter: RiskMeter, convention: Convention, is_guess: bool = False) -> bool | None:
    """Say whether the convention's null class does clearly better than a wrong label, as "no class" should.

    A trained null class adds at most half the risk that a wrong label does. One that `is_guess`, because nothing
    suggests that the network has any, must come close to that. Returns None if labels matter too little to tell.
    """
    assert isinstance(meter.labels, Tensor)
    classes = int(meter.labels.max()) + 1
    others = (meter.labels + 1 + torch.arange(len(meter.labels)) % max(1, classes - 1)) % classes
    right, wrong = (_measure_risks(meter, convention, labels) for labels in (meter.labels, others))
    none = _measure_risks(meter, convention, None)
    if not none.isfinite().all():
        return False
    if not is_clearly_lower(right, wrong, 0):
        return None
    return bool((none - right).mean() < (0.55 if is_guess else 0.8) * (wrong - right).mean())


def _check_order(meter: RiskMeter, splits: Splits, convention: Convention) -> None:
    """Raise `UserError`, with the order to paste, if the classes fit the network clearly better in another one."""
    assert splits.classes is not None and isinstance(meter.labels, Tensor)
    order = _match_classes_to_labels(meter, splits, convention)
    given_risks, reordered_risks = (
        _measure_risks(meter, convention, labels) for labels in (meter.labels, order[meter.labels])
    )
    if is_clearly_lower(reordered_risks, given_risks, _MARGIN):
        names = ",".join(_quote_for_hydra(splits.classes[index]) for index in order.argsort().tolist())
        raise UserError(
            f"The teacher's labels are in another order than the data's classes: its risk is "
            f"{given_risks.mean():.3f} as they are, and {reordered_risks.mean():.3f} in its own order. "
            f"Add {shlex.quote(f'data.classes=[{names}]')}"
        )


def _quote_for_hydra(name: str) -> str:
    """Quote a class name for a list in a Hydra override, unless Hydra reads it unchanged."""
    is_plain = (
        name.isascii()
        and name.replace("_", "a").isalnum()
        and name.lower() not in ("null", "true", "false", "nan", "inf")
    )
    return (
        name
        if is_plain and (name[0].isalpha() or name == str(int(name) if name.isdecimal() else ""))
        else '"' + name.replace('"', '\\"') + '"'
    )


def _match_classes_to_labels(meter: RiskMeter, splits: Splits, convention: Convention) -> Tensor:
    """Return the network's label for each of the data's classes, such that the total risk is least."""
    assert splits.classes is not None
    classes = len(splits.classes)
    measure = _risk_matrix if classes <= _MANY_CLASSES else _risk_matrix_at_noise
    # Images that the meter does not hold, which then confirms the result.
    return torch.from_numpy(linear_sum_assignment(measure(meter, splits.train[::-1], convention, classes).numpy())[1])


def _risk_matrix(meter: RiskMeter, train: ImageSet, convention: Convention, classes: int) -> Tensor:
    """Return the risk `[class, label]` of each class's images under each label."""
    per_class = max(2, _MATRIX_IMAGES // classes**2)
    class_meter = meter.with_images(train.match_labels(torch.arange(classes).repeat_interleave(per_class)))
    errors = [
        _measure_risks(class_meter, convention, torch.full((classes * per_class,), label)) for label in range(classes)
    ]
    return torch.stack(errors, 1).reshape(classes, per_class, classes).mean(1)


def _risk_matrix_at_noise(meter: RiskMeter, train: ImageSet, convention: Convention, classes: int) -> Tensor:
    """Return the cost `[class, label]` at t = 0, where one call for each label serves all classes."""
    means = meter.measure_class_means(train, convention, classes, per_class=min(32, max(2, _MEAN_IMAGES // classes)))
    x0 = keys.draw_noise(("labels",), range(1), means.shape[1:]).expand_as(means)
    batch = Interpolant(x0, torch.zeros(classes), x0, torch.from_numpy(np.arange(classes)))
    return torch.cdist(means.flatten(1), (x0 + meter.predict_velocity(convention, batch)).flatten(1)).square()
