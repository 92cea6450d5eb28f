"""Choosing ξ in Lightning's validation loop: step 4 of the paper's Algorithm 1 (Eqs. 15 and 19)."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler

from rfdistill.distill.flow_module import FlowModule, unpack_batch
from rfdistill.errors import UserError, require
from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.path import Interpolant
from rfdistill.mixing.moments import RiskCurve, RiskMoments


class XiSearch(Callback):
    """Sums the risk moments of a `FlowModule`'s teacher and student over each validation pass, on all ranks.

    It logs `val/xi`, `val/xi_stderr`, and the risks `val/risk` of the mixture, `val/risk_teacher` and `val/risk_pd`.
    Each image is seen at `draws` times, which like its noise are the same in every pass. `mixing` has the whole risk
    curve, also for each of `bins` time bins.
    """

    def __init__(self, bins: int = 8, draws: int = 4, seed: int = 0) -> None:
        self._bins, self._draws, self._seed = bins, draws, seed
        self._moments, self._seen = RiskMoments(bins, draws), 0
        self._module: FlowModule | None = None
        # Shared, so that it also reaches the process which ddp_spawn starts the ranks from.
        self._xi = torch.full((), math.nan, dtype=torch.float64).share_memory_()
        self.mixing: RiskCurve | None = None

    @property
    def xi(self) -> float:
        require(not self._xi.isnan(), "There is no ξ̂ before a validation pass: give the trainer a validation loader.")
        return float(self._xi)

    @property
    def field(self) -> VelocityField:
        """v + ξ̂(v_pd − v)."""
        xi = self.xi
        if self._module is None:
            raise UserError("The ranks ran in other processes: use student.mixture(search.xi) for the field.")
        return self._module.mixture(xi)

    def state_dict(self) -> dict[str, Any]:
        return {"xi": float(self._xi)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._xi.fill_(state_dict["xi"])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(pl_module, FlowModule):
            raise UserError("XiSearch compares a student with its teacher: fit a FlowModule(network, teacher=…).")
        pl_module.mixture(0.0)  # it refuses if there is no teacher
        self._module = pl_module

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        # Lightning validates on a requested stop, but not when max_steps ends an epoch early.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._moments, self._seen = RiskMoments(self._bins, self._draws), 0

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, *args: Any, **kwargs: Any
    ) -> None:
        assert self._module is not None
        points = batch if isinstance(batch, Interpolant) else self._interpolants(trainer, *unpack_batch(batch))
        self._observe(self._module.mixture(0.0, exact=True), self._module.mixture(1.0, exact=True), points)

    def _observe(self, teacher: VelocityField, student: VelocityField, points: Interpolant) -> None:
        self._moments.observe(teacher, student, points)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self.mixing = self._moments.compute(
            lambda sums: trainer.strategy.reduce(sums.to(pl_module.device), None, "sum")
        )
        curve = self.mixing.overall
        self._xi.fill_(curve.xi)
        values = {"xi": curve.xi, "xi_stderr": self.mixing.xi_stderr or 0.0, "risk": curve.at(curve.xi)}
        values |= {"risk_teacher": curve.R, "risk_pd": curve.at(1)}
        pl_module.log_dict({f"val/{name}": value for name, value in values.items()}, sync_dist=True)

    def _interpolants(self, trainer: Trainer, images: Tensor, labels: Tensor | None) -> Interpolant:
        """Keyed by each image's place in the data set, so that any number of ranks sees the same points."""
        ranks, sampler = trainer.world_size, getattr(trainer.val_dataloaders, "sampler", None)
        places = range(trainer.global_rank + ranks * self._seen, ranks * (self._seen + len(images)), ranks)
        self._seen += len(images)
        if isinstance(sampler, DistributedSampler):  # it pads with copies, which must not count twice
            places = range(places.start, min(places.stop, len(sampler.dataset)), ranks)  # type: ignore[arg-type]
        x0 = keys.draw_noise((self._seed, "validation"), places, (self._draws, *images.shape[1:])).flatten(0, 1)
        offsets = torch.special.ndtr(keys.draw_noise((self._seed, "validation times"), places, (self._draws,)))
        t = ((torch.arange(self._draws) + offsets) / self._draws).flatten()
        rows = torch.arange(len(places), device=images.device).repeat_interleave(self._draws)
        x1 = images[rows].float()
        return Interpolant.from_endpoints(x0.to(x1), x1, t.to(x1), None if labels is None else labels[rows])
