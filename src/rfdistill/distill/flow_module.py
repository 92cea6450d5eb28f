"""Regression of a network on velocities: the true ones, a teacher's, or a mixture of both."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from rfdistill.errors import UserError, require
from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField, WeightedSum, mix_weights
from rfdistill.flow.path import Interpolant
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule


class FlowModule(TrainingModule):
    """Trains `network(x, t, labels) → velocity` in place. `field` is the EMA of its weights.

    Without a `teacher`, `scale`·network is fitted to the true velocity u. With one, v = `scale`·teacher, the network
    is fitted to (1 − `xi`)·u + `xi`·v, and the student is v_pd = `student_scale`·field. That defaults to `scale`.

    A batch is images in [−1, 1], or (images, labels). The rate rises over `warmup` steps and falls to 0 over the last
    `decay` share of them. The teacher is no submodule: it stays frozen, and out of DDP and of checkpoints.
    """

    def __init__(
        self,
        network: nn.Module,
        teacher: VelocityField | nn.Module | None = None,
        scale: float = 1.0,
        lr: float = 1e-3,
        *,
        xi: float = 1.0,
        student_scale: float | None = None,
        steps: int = 0,
        warmup: int = 20,
        decay: float = 0.5,
        ema: float = 0.99,
        optimizer: str = "adam",
        seed: int | keys.Key | None = None,
        afresh: bool | None = None,
    ) -> None:
        """`afresh` says whether BatchNorm learns its statistics. Unset, it does when there is no teacher."""
        key = seed if isinstance(seed, tuple) else (torch.initial_seed() if seed is None else seed,)
        afresh = teacher is None if afresh is None else afresh
        if isinstance(teacher, nn.Module) and not isinstance(teacher, Network):
            teacher = as_network(teacher).clone().freeze()
        super().__init__(as_network(network), TrainingRecipe(steps, lr, warmup, decay, ema, optimizer), key, afresh)
        self._teachers: dict[str, VelocityField] = {} if teacher is None else {"teacher": teacher}
        self.scale, self.xi = scale, xi
        self.student_scale = scale if student_scale is None else student_scale

    def mixture(self, xi: float, exact: bool = False) -> VelocityField:
        """v + ξ(v_pd − v). If `exact`, in float32 whatever the precision of training."""
        require(self._teachers, "This FlowModule has no teacher, so there is no ξ: pass teacher=… to it.")
        fields = {**self._teachers, "student": self.field}
        if exact:
            fields = {
                name: field.in_float32() if isinstance(field, Network) else field for name, field in fields.items()
            }
        return WeightedSum(mix_weights({"teacher": [self.scale]}, {"student": [self.student_scale]}, xi), fields)

    def loss(self, batch: Any) -> Tensor:
        if not isinstance(batch, Interpolant):
            images, labels = unpack_batch(batch)
            t = torch.rand(len(images), device=images.device)
            batch = Interpolant.from_endpoints(torch.randn_like(images), images, t, labels)
        output = self.network(batch.x, batch.t, batch.labels)
        if self._teachers:
            with torch.no_grad():
                target = torch.lerp(batch.u, self.mixture(0.0)(batch.x, batch.t, batch.labels), self.xi)
            loss = mse_loss(output, target)
        else:
            loss = mse_loss(self.scale * output, batch.u)
        if self._trainer is not None:
            self.log("train/loss", loss, batch_size=len(output))
        return loss

    def validation_step(self, batch: Any, index: int) -> None:
        """Lightning runs no validation loop without this hook. `XiSearch` does the work."""

    def _apply(self, fn: Any, recurse: bool = True) -> "FlowModule":
        """The teacher goes to whichever device the student goes to."""
        super()._apply(fn, recurse)
        for teacher in self._teachers.values():
            if isinstance(teacher, nn.Module):
                teacher.to(self.network.device)
        return self


def unpack_batch(batch: Any) -> tuple[Tensor, Tensor | None]:
    images, labels, *_ = (*batch, None) if isinstance(batch, list | tuple) else (batch, None)
    if not (isinstance(images, Tensor) and images.is_floating_point()):
        raise UserError("A batch must be float images in [−1, 1], or (images, labels): convert with x / 127.5 - 1.")
    return images, labels
