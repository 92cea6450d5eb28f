"""Testing what every later stage assumes of a call, and finding the optional argument that is to blame."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.signature import CallCandidate, list_parameters, name_arguments

log = logging.getLogger(__name__)

_SAME = 1e-4  # of the output's size: a GPU does not repeat the last digits
_MARGIN = 0.02  # share of the risk


@dataclass(frozen=True)
class ArgumentTester:
    """Tests calls of the `meter`'s network under a `convention` that is about right."""

    meter: RiskMeter
    convention: Convention

    def check(self, call: CallCandidate) -> None:
        """Raise `UserError` unless equal calls agree, and no default is clearly wrong."""
        if not self._is_repeatable(call):
            raise self._blame("Two equal calls of the teacher give different outputs", call, self._is_repeatable)
        if not self._uses_time(call):  # a network can tell the noise level from its input, and its risk will show that
            log.info("The time changes nothing in the teacher's output.")
        if better := self._find_better_constant(call, call):
            raise self._advise("The teacher's risk is clearly lower with another argument", call, better)

    def check_unused_labels(self, chosen: CallCandidate, family: list[CallCandidate]) -> None:
        """Raise `UserError` if the `chosen` call makes no use of labels, although one of `family` is meant to."""
        if chosen.uses_labels:
            return
        calls = [call for call in family if call.spec.is_conditional and call.is_label_like]
        for call in sorted(calls, key=lambda call: float(self._risks(call).mean()) if call.guessed else 0):
            failure = "The labels " + ("do not help" if call.uses_labels else "change nothing in") + " the teacher"
            if better := self._find_better_constant(call, chosen):
                raise self._advise(failure, call, better)
            is_set_by_user = call.is_given and not call.spec.function
            if not call.uses_labels and (is_set_by_user or call is chosen or (call.label_table or 1) > 1):
                unlabelled = None if chosen.spec.is_conditional else chosen
                raise self._blame(failure, call, self._uses_labels, unlabelled)

    def _blame(
        self,
        failure: str,
        call: CallCandidate,
        passes: Callable[[CallCandidate], bool],
        fallback: CallCandidate | None = None,
    ) -> UserError:
        """Return the error for a failed test, which names the constant with which it `passes`, if there is one."""
        fixes = [fixed for fixed in self._vary_constants(call) if self._risks(fixed).isfinite().all() and passes(fixed)]
        if fixes:
            best = min(fixes, key=lambda fixed: (not self._uses_labels(fixed), float(self._risks(fixed).mean())))
            return self._advise(failure, call, best)
        alternative = f"To run it without labels, set teacher.call={fallback.spec}." if fallback else ""
        return call.spec.give_up(f"{failure}, and none of its arguments mends that.", alternative)

    def _advise(self, failure: str, call: CallCandidate, fixed: CallCandidate) -> UserError:
        """Return the error that names the constant which `fixed` adds to `call`, and the setting to paste."""
        name, _, value = fixed.spec.arguments[-1].partition(":")
        return UserError(
            f"{failure}. The likely cause is its argument {name}: at {value}, the risk is "
            f"{self._risks(fixed).mean():.3f} and not {self._risks(call).mean():.3f}. Set teacher.call={fixed.spec}"
        )

    def _find_better_constant(self, call: CallCandidate, baseline: CallCandidate) -> CallCandidate | None:
        """Return `call` with one optional argument fixed, if that gives a clearly lower risk than `baseline` has."""
        risks = {fixed: self._risks(fixed) for fixed in self._vary_constants(call)}
        best = min(risks, key=lambda fixed: float(risks[fixed].mean()), default=None)
        return best if best and is_clearly_lower(risks[best], self._risks(baseline), _MARGIN) else None

    def _vary_constants(self, call: CallCandidate) -> list[CallCandidate]:
        """Return `call` with each optional switch flipped in turn, and each optional number at 0 and at 1."""
        if call.spec.function:
            return []
        parameters = list_parameters(self.meter.network.module, declared_only=True)
        passed, entries = name_arguments(call.spec, parameters), []
        for parameter in parameters:
            name, default = parameter.name, parameter.default
            if name in passed or parameter.kind is parameter.POSITIONAL_ONLY:
                continue
            if isinstance(default, bool):
                entries.append(f"{name}:{str(not default).lower()}")
            elif default is None or isinstance(default, int | float):
                values = (0, 1) if isinstance(default, int) else (0.0, 1.0)
                entries += [f"{name}:{value}" for value in values if value != default]
        return [replace(call, spec=call.spec.with_entry(entry)) for entry in entries]

    def _risks(self, call: CallCandidate) -> Tensor:
        """Return each image's risk under `call`, at the noisy times where labels matter too."""
        meter = self.meter.with_call(call)
        return meter.measure_risks(self.convention, meter.spread_times(0.06, 0.6), meter.labels)

    def _changes_output(self, call: CallCandidate, change: str = "") -> bool:
        """Say whether the output differs between two calls on one batch, in which only `t` or `labels` may `change`."""
        meter = self.meter.with_call(call)
        batch = meter.make_batch(self.convention, meter.spread_times(0.06, 0.94), meter.labels)
        values = getattr(batch, change, None)
        other = batch if values is None else replace(batch, **{change: values.roll(1)})
        outputs = []
        for seed, points in enumerate((batch, other)):
            with torch.random.fork_rng(devices=[]):  # a network's own randomness must not pass for an effect
                torch.default_generator.manual_seed(0 if change else seed)
                outputs.append(meter.predict_raw(self.convention, points))
        return bool((outputs[0] - outputs[1]).norm() > _SAME * outputs[0].norm())

    def _is_repeatable(self, call: CallCandidate) -> bool:
        return not self._changes_output(call)

    def _uses_time(self, call: CallCandidate) -> bool:
        return self._changes_output(call, "t")

    def _uses_labels(self, call: CallCandidate) -> bool:
        return self._changes_output(call, "labels")
