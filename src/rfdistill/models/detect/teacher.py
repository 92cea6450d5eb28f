"""Measuring a user's network on their images, from its call to its image size."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from rfdistill.data.images import Splits
from rfdistill.errors import UserError, require
from rfdistill.models.convention import Convention
from rfdistill.models.detect import fit, labels
from rfdistill.models.detect.call import detect_call
from rfdistill.models.detect.candidates import list_candidates
from rfdistill.models.detect.conditions import check_conditions, check_pairing
from rfdistill.models.detect.convention import ConventionSearch
from rfdistill.models.detect.image_size import check_image_size
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.scaling import Read, check_normalised
from rfdistill.models.formats.in_memory import ModuleAdapter
from rfdistill.models.network import Network

log = logging.getLogger(__name__)

_OTHER_WEIGHTS_MARGIN = 0.25  # share of the risk. An average that is worth having is far nearer than that

OtherWeights = Mapping[str, Callable[[], Network]]  # loaders, by the value of `teacher.weights` that names each


def measure_teacher(
    search: ConventionSearch, splits: Splits, shape: tuple[int, ...], extra_classes: int, others: OtherWeights
) -> tuple[dict[str, Any], Convention]:
    """Return the manifest fields of the call, and the convention, of the network that `search` measures.

    `shape` is that of a point, and `extra_classes` counts the network's labels that have no images. `others` are the
    weights beside an EMA that was taken by default.
    """
    log.info("Measuring the teacher on %d real examples", len(search.meter.images))
    network, classes, time_table = search.meter.network, len(splits.classes or ()), None
    if isinstance(network.adapter, ModuleAdapter):
        given = network.adapter.call_spec
        candidates = list_candidates(network.module, shape, given.width or classes, given, network.example_arguments)
        call = detect_call(search.meter, candidates, search)
        network, time_table = network.with_recorded_call(call.spec.to_record()), call.time_table
        if call.spec != given:
            log_call(network, splits)
    else:
        network = network.bind_input(shape, classes)

    capacity = check_labels(network, shape, classes, search.known.get("null_class"), extra_classes, is_measuring=True)
    meter = search.meter.with_network(network)
    settle = partial(labels.detect_labels, meter, splits, capacity, extra_classes)
    try:
        convention = search.detect(
            meter, time_table, partial(check_conditions, meter) if network.conditioning else settle
        )
    except UserError as error:
        read = partial(search.read_roughly, time_table=time_table)
        if others or isinstance(error, fit.MisfitError):
            _check_other_weights(meter, rough := read(meter), others, read)
        if isinstance(error, fit.MisfitError):
            _blame_misfit(meter, rough, read)
        raise
    _check_other_weights(meter, convention, others, lambda _: convention)
    has_free_size = network.adapter.expected_input()[1] is None and meter.vae is None and splits.train.holds_images
    if has_free_size and not search.recorded and not network.conditioning:
        check_image_size(meter, convention)
    return network.adapter.manifest_fields(), convention


def _blame_misfit(meter: RiskMeter, guess: Convention, read: Read) -> None:
    """Raise `UserError` if the network fits no reading because it is untrained, or because of the data."""
    check_normalised(meter, guess, read)
    require(
        fit.is_trained(meter, guess),
        "The teacher is untrained, or almost: it does not behave like a flow model, and its output says no more of the "
        f"data than its input does. Give a checkpoint from later in its training. {fit.UNCHECKED}",
    )
    if meter.network.conditioning:
        check_pairing(meter, guess)


def _check_other_weights(meter: RiskMeter, convention: Convention, others: OtherWeights, read: Read) -> None:
    """Raise `UserError` if one of the `others` has a far lower risk, under the reading that `read` gives it."""
    times = meter.spread_times(*fit.CURVE_TIMES)
    for name, load in others.items():
        other = meter.with_network(meter.network.with_module(load().module).to_device(meter.network.device))
        taken, risks = meter.measure_relative_risks(convention, times), other.measure_relative_risks(read(other), times)
        if is_clearly_lower(risks, taken, _OTHER_WEIGHTS_MARGIN):
            raise UserError(
                f"The teacher's EMA weights are barely trained: their risk is {taken.mean() / risks.mean():.1f} times "
                f"that of the weights beside them. Set teacher.weights={name}"
            )


def check_labels(
    network: Network, shape: tuple[int, ...], classes: int, null: Any, extra_classes: int, is_measuring: bool
) -> int | None:
    """Raise `UserError` unless the network's labels fit the data's `classes`. Return their number, if it is known."""
    if not network.is_conditional:
        require(null is None, "teacher.null_class is set, and the teacher takes no labels: unset it.")
        return None
    capacity = network.adapter.count_labels(network.module, shape)
    if network.call_function and capacity not in (classes, classes + 1):
        capacity = None  # the user's function maps the classes to the network's labels
    labels.check_label_count(classes, capacity, null, extra_classes, is_measuring)
    return capacity


def log_call(network: Network, splits: Splits) -> None:
    """Print how a module of the user's class is called, and say so if that is without the images' labels."""
    if not isinstance(network.adapter, ModuleAdapter):
        return
    spec = network.adapter.call_spec
    how = f"through {network.call_function}" if spec.function else f"as teacher.call={spec}"
    if network.conditioning and not spec.function and (names := spec.list_unplaced(network.conditioning.shapes)):
        how += f", with {', '.join(names)} by name"
    is_unlabelled = splits.classes and not (spec.is_conditional or network.conditioning)
    log.info("Calling it %s%s.", how, ", without labels: it makes no use of them" if is_unlabelled else "")
