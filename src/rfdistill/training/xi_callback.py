"""ξ̂ from Lightning's validation loop."""

from typing import Any

from lightning import Callback, LightningModule, Trainer

from rfdistill.flow.fields import Field
from rfdistill.mixing.moments import Mixing, RiskMoments
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.regression import Regression


class XiCallback(Callback):
    """Accumulates the risk moments of `teacher` and `student` over each validation pass.

    It logs ξ̂ with its standard error, the risk curve, and risk and ξ by time bin, on the student's step axis.
    """

    def __init__(self, teacher: Field, student: Field, bins: int, draws: int, tracker: Tracker) -> None:
        self._teacher, self._student, self._tracker = teacher, student, tracker
        self._layout = bins, draws
        self._moments = RiskMoments(*self._layout)
        self.mixing: Mixing | None = None

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._moments = RiskMoments(*self._layout)

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._moments.observe(self._teacher, self._student, batch)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.mixing = self._moments.result()
        record = self.mixing.record()
        values = {name: record[name] for name in ("xi", "xi_stderr", "R", "R_pd", "R_sd", "D")}
        for part in record["by_time"]:
            values |= {f"{name}_at_t={part['t']:.3f}": part[name] for name in ("xi", "R_sd")}
        self._tracker.log("student", pl_module.step if isinstance(pl_module, Regression) else 0, values)
        self._tracker.table("risk_curves", record["curve"])
