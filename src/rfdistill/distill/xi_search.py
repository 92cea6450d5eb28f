"""Choosing ξ in Lightning's validation loop: step 4 of the paper's Algorithm 1 (Theorem 2, Eqs. 14, 15 and 19)."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler

from rfdistill.distill.flow_module import FlowModule, unpack_batch
from rfdistill.errors import UserError, require
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.path import Interpolant
from rfdistill.mixing.moments import RiskCurve, RiskMoments


class XiSearch(Callback):
    """A Lightning callback that finds the mixture of a teacher and its student with the least validation risk.

    The risk of a field is its mean squared error against the true velocity u. For the mixtures v + ξ(v_pd − v) of a
    `FlowModule`'s teacher v and student v_pd (the paper's Eq. 19), it is the quadratic R − 2ξA + ξ²D, with
    R = E(u − v)², A = E(u − v)(v_pd − v) and D = E(v_pd − v)² (Theorem 2, Eq. 14, where A is R − C). So one validation
    pass, summed over all ranks, gives the best weight ξ̂ = A/D (Eq. 15). ξ̂ is 0 if the student equals the teacher.

    Each pass logs `val/xi`, `val/xi_stderr`, and the risks `val/risk` of the mixture at ξ̂, `val/risk_teacher` and
    `val/risk_pd`. The networks run in float32, and an image's noise and times are the same in every pass. Training
    that ends at `max_steps` is validated once more.

    Args:
        bins: The number of equal time bins that also get a risk curve each.
        draws: The number of (noise, time) pairs at which each validation image is evaluated.
        seed: Seeds that noise and those times.

    Attributes:
        xi: ξ̂ from the latest validation pass.
        field: The mixture at ξ̂, to sample from.
        mixing: The latest pass's `RiskCurve`, or None before the first. `mixing.overall.at(xi)` is the risk at any ξ,
            `mixing.xi_stderr` the standard error of ξ̂, and `mixing.xi_by_time` the best ξ of each time bin.

    Raises:
        UserError: When the trainer starts, if its module is not a `FlowModule` with a teacher.

    Example:
        >>> import torch
        >>> from lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> from rfdistill.lightning import FlowModule, XiSearch
        >>> class Velocity(torch.nn.Conv2d):
        ...     def forward(self, x, t):
        ...         return super().forward(x * t.view(-1, 1, 1, 1))
        >>> train, validation = (DataLoader(torch.rand(16, 1, 4, 4) * 2 - 1, batch_size=8) for _ in range(2))
        >>> quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> student = FlowModule(Velocity(1, 1, 1), teacher=Velocity(1, 1, 1))  # in practice, a trained teacher
        >>> search = XiSearch()
        >>> trainer = Trainer(accelerator="cpu", max_steps=2, callbacks=[search], logger=False, **quiet)
        >>> trainer.fit(student, train, validation)
        >>> risk = search.mixing.overall.at
        >>> risk(search.xi) <= min(risk(0), risk(1))  # no worse than the teacher or the student
        True
        >>> search.field(torch.randn(3, 1, 4, 4), torch.zeros(3), None).shape
        torch.Size([3, 1, 4, 4])
    """

    def __init__(self, bins: int = 8, draws: int = 4, seed: int = 0) -> None:
        self._bins, self._draws, self._seed = bins, draws, seed
        self._moments, self._images_seen = RiskMoments(bins, draws), 0
        self._module: FlowModule | None = None
        # In shared memory, so that under ddp_spawn it also reaches the parent process.
        self._xi = torch.full((), math.nan, dtype=torch.float64).share_memory_()
        self.mixing: RiskCurve | None = None

    @property
    def xi(self) -> float:
        """The weight ξ̂ with the least risk in the latest validation pass (the paper's Eq. 15).

        It is saved in Lightning's checkpoints, and under `ddp_spawn` it also reaches the parent process.

        Raises:
            UserError: If no validation pass has run yet.
        """
        require(not self._xi.isnan(), "There is no ξ̂ before a validation pass: give the trainer a validation loader.")
        return float(self._xi)

    @property
    def field(self) -> VelocityField:
        """The best mixture v + ξ̂(v_pd − v), as a callable `(x, t, labels) → velocity` (the paper's Eq. 19).

        Raises:
            UserError: If no validation pass has run yet, or if it ran in other processes, as under `ddp_spawn`. There,
                use `student.mixture(search.xi)`.
        """
        xi = self.xi
        if self._module is None:
            raise UserError("The ranks ran in other processes: use student.mixture(search.xi) for the field.")
        return self._module.mixture(xi)

    def state_dict(self) -> dict[str, Any]:
        """Return ξ̂ for Lightning's checkpoint. It is NaN before the first validation pass."""
        return {"xi": float(self._xi)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore ξ̂ from Lightning's checkpoint."""
        self._xi.fill_(state_dict["xi"])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Attach to the trainer's module. Raise `UserError` unless it is a `FlowModule` with a teacher."""
        if not isinstance(pl_module, FlowModule):
            raise UserError("XiSearch compares a student with its teacher: fit a FlowModule(network, teacher=…).")
        pl_module.mixture(0.0)  # raises if there is no teacher
        self._module = pl_module

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        """Request a stop at `max_steps`, so that the final weights are validated."""
        # Lightning validates on a requested stop, but not when max_steps ends an epoch early.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Clear the sums of squared errors, from which ξ̂ is computed, for a new validation pass."""
        self._moments, self._images_seen = RiskMoments(self._bins, self._draws), 0

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, *args: Any, **kwargs: Any
    ) -> None:
        """Run teacher and student on a validation batch, in float32, and add their errors to the sums."""
        assert self._module is not None
        points = batch if isinstance(batch, Interpolant) else self._interpolate(trainer, *unpack_batch(batch))
        self._observe(self._module.mixture(0.0, exact=True), self._module.mixture(1.0, exact=True), points)

    def _observe(self, teacher: VelocityField, student: VelocityField, points: Interpolant) -> None:
        """Add both fields' velocity errors at `points` to the sums that give ξ̂. A subclass may measure more here."""
        self._moments.observe(teacher, student, points)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Set ξ̂, the mixing weight with the least validation error (Eq. 15), and log it with the risks (Eq. 14)."""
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

    def _interpolate(self, trainer: Trainer, images: Tensor, labels: Condition) -> Interpolant:
        """Return `draws` points between noise and each of the validation `images`, at stratified times (Eq. 1).

        Noise and times are keyed by an image's index in the data set, so that any number of ranks sees the same points.
        """
        world_size, sampler = trainer.world_size, getattr(trainer.val_dataloaders, "sampler", None)
        start = trainer.global_rank + world_size * self._images_seen
        self._images_seen += len(images)
        stop = world_size * self._images_seen
        if isinstance(sampler, DistributedSampler):  # it pads with copies, which must not count twice
            stop = min(stop, len(sampler.dataset))  # type: ignore[arg-type]
        indices = range(start, stop, world_size)
        x0 = keys.draw_noise((self._seed, "validation"), indices, (self._draws, *images.shape[1:])).flatten(0, 1)
        offsets = torch.special.ndtr(keys.draw_noise((self._seed, "validation times"), indices, (self._draws,)))
        t = ((torch.arange(self._draws) + offsets) / self._draws).flatten()
        rows = torch.arange(len(indices), device=images.device).repeat_interleave(self._draws)
        x1 = images[rows].float()
        return Interpolant.from_endpoints(x0.to(x1), x1, t.to(x1), None if labels is None else labels[rows])
