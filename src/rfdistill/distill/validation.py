"""Tracking ξ̂ while the student trains, and choosing it at the end: step 4 of the paper's Algorithm 1, for `run`."""

import logging

from lightning import Callback, LightningModule, Trainer

from rfdistill.data.batches import EvaluationPass
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch
from rfdistill.flow.fields import CachedField, VelocityField, WeightedSum
from rfdistill.flow.path import Interpolant
from rfdistill.mixing.moments import RiskMoments
from rfdistill.results.details import CommandDetails, MixingDetails
from rfdistill.settings.experiment import MixingSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.module import TrainingModule
from rfdistill.training.stage_trainer import StageTrainer, Validation

log = logging.getLogger(__name__)


def monitor_xi(stage: str, batches: EvaluationPass, settings: MixingSettings, tracker: Tracker) -> Validation:
    """Return the validation passes that send ξ̂ to the `tracker` while the student of `stage` trains."""
    search = XiSearch(settings.bins, batches.draws)
    return Validation(batches, settings.checks, [search, XiLogger(stage, search, tracker)])


def estimate_xi(
    module: FlowModule, batches: EvaluationPass, settings: MixingSettings, trainer: StageTrainer
) -> CommandDetails:
    """Validate `module` once on `batches`, and return its risk curve (Eq. 14) with the best weight ξ̂ (Eq. 15).

    The result also holds the factor on the teacher that has the least risk, for the control method `rescaled`.
    """
    search = _XiAndScaleSearch(settings.bins, batches.draws)
    trainer.validate(module, batches, [search])
    assert search.mixing is not None
    mixing = MixingDetails(**search.mixing.record(), grid=settings.grid)
    return CommandDetails(mixing=mixing, rescale=search.compute_rescale())


def log_xi(mixing: MixingDetails) -> None:
    """Print ξ̂ with its standard error, or a warning if the student does not differ from the teacher."""
    if mixing.has_direction:
        log.info("ξ̂ = %.3f ± %.3f on validation data", mixing.xi, mixing.xi_stderr or 0.0)
    else:
        log.warning("The student equals the teacher, so there is no direction to move in: keeping the teacher.")


class _XiAndScaleSearch(XiSearch):
    """An `XiSearch` that also fits the scalar c for which c·v has the least risk, from the same teacher calls."""

    def __init__(self, bins: int, draws: int) -> None:
        super().__init__(bins, draws)
        self._towards_zero = RiskMoments(bins, draws)

    def _observe(self, teacher: VelocityField, student: VelocityField, points: Interpolant) -> None:
        """Add up the velocity errors at `points` for mixing the teacher with the student, and for scaling it."""
        teacher = CachedField(teacher)
        super()._observe(teacher, student, points)
        self._towards_zero.observe(teacher, WeightedSum({}, {}), points)

    def compute_rescale(self) -> float:
        """Return the fitted c, over all ranks. c·v is the mixture of v with the zero field at ξ = 1 − c."""
        return 1 - self._towards_zero.compute().overall.xi


class XiLogger(Callback):
    """A callback that sends the results of an `XiSearch` to the tracker after each validation pass.

    They are ξ̂ with its standard error, the risk curve, and the risk and ξ of each time bin, by the stage's step.
    """

    def __init__(self, stage: str, search: XiSearch, tracker: Tracker) -> None:
        self._stage, self._search, self._tracker = stage, search, tracker

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Send the ξ̂ and the risks of the validation pass that has just ended to the tracker."""
        assert self._search.mixing is not None and isinstance(pl_module, TrainingModule)
        record = self._search.mixing.record()
        values = {name: record[name] for name in ("xi", "xi_stderr", "R", "R_pd", "R_sd", "D")}
        for time_bin in record["by_time"]:
            values |= {f"{name}_at_t={time_bin['t']:.3f}": time_bin[name] for name in ("xi", "R_sd")}
        self._tracker.log(self._stage, pl_module.step, values)
        self._tracker.log_table("risk_curves", record["curve"])
