"""The Lightning module that trains teachers and students: steps 1 to 3 and 5 of the paper's Algorithm 1."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from rfdistill.data.in_memory import unpack_item
from rfdistill.errors import UserError, require
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, as_condition
from rfdistill.flow.fields import VelocityField, WeightedSum, mix_weights
from rfdistill.flow.path import Interpolant
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule


class FlowModule(TrainingModule):
    """A Lightning module that trains a rectified flow, on real data or from a teacher.

    Each image x₁ is paired with noise x₀ and a uniform time t, which give the point x = (1 − t)·x₀ + t·x₁ and the true
    velocity u = x₁ − x₀ (the paper's Eq. 1). The loss is a mean squared error:

    - Without a teacher, `scale`·network is fitted to u (Eq. 2).
    - With one, v = `scale`·teacher, and the network is fitted to the mixed target (1 − ξ)·u + ξ·v (Eq. 9). The default
      ξ = 1 is pure distillation (Eq. 8), whose student is v_pd = `student_scale`·`field`.

    A batch is float samples of any shape, such as images in [−1, 1], or (samples, labels), or (samples, {"argument":
    tensor}), whose conditions reach the network by keyword. The loss is logged as `train/loss`. To choose the best
    mixture of teacher and student, give the trainer an `XiSearch`.

    A checkpoint holds the weights and the other arguments, but no code: load it with
    `FlowModule.load_from_checkpoint(path, network=…)`, and `teacher=…` if it had one.

    Args:
        network: The module to train, in place. `network(x, t, labels)` or `network(x, t)` returns the velocity
            data − noise, shaped as x `[B, ...]`. The time t `[B]` runs from noise at 0 to data at 1, and labels are
            `[B]` or None.
        teacher: The field to distil, such as another module's `field`, or None to train on the true velocities. A
            plain `nn.Module` is copied and frozen. It is not a submodule, so it stays out of DDP and of checkpoints.
        scale: The factor on the teacher's output, or on the network's if there is no teacher.
        lr: The peak learning rate.
        xi: The teacher's weight ξ in the target: any real number. It has no effect without a teacher.
        student_scale: The factor on `field` in `mixture`. It defaults to `scale`, and does not enter the loss.
        steps: The length of the learning rate schedule, in optimiser steps. 0 takes it from the trainer, which in
            either case decides when training stops.
        warmup: The number of steps over which the learning rate rises linearly.
        decay: The final share of the steps, over which the learning rate falls linearly to 0.
        ema: The decay of the exponential moving average (EMA) of the weights. It is lower in the first steps.
        optimizer: "adam" or "muon".
        seed: Seeds dropout, and the noise and times of training. It defaults to `torch.initial_seed()`.
        afresh: Whether the network trains from scratch, in full training mode. If False, only dropout is on, and
            BatchNorm keeps its statistics. It defaults to True without a teacher, and to False with one.

    Attributes:
        field: The result of training: a frozen EMA of the network's weights and buffers, called as
            `field(x, t, labels)`. No scale is applied to it.
        network: The network that is being trained, wrapped so that it is called in the same way.
        step: The number of optimiser steps taken so far.

    Example:
        >>> import torch
        >>> from lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> from rfdistill.lightning import FlowModule
        >>> class Velocity(torch.nn.Conv2d):
        ...     def forward(self, x, t):
        ...         return super().forward(x * t.view(-1, 1, 1, 1))
        >>> images = torch.rand(16, 1, 4, 4) * 2 - 1
        >>> quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> module = FlowModule(Velocity(1, 1, 1), lr=1e-2)
        >>> Trainer(accelerator="cpu", max_steps=2, logger=False, **quiet).fit(module, DataLoader(images, batch_size=8))
        >>> module.step
        2
        >>> module.field(torch.randn(3, 1, 4, 4), torch.zeros(3), None).shape
        torch.Size([3, 1, 4, 4])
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
        if seed is None:
            seed = torch.initial_seed()
        key = seed if isinstance(seed, tuple) else (seed,)
        from_scratch = teacher is None if afresh is None else afresh
        if isinstance(teacher, nn.Module) and not isinstance(teacher, Network):
            teacher = as_network(teacher).clone().freeze()
        recipe = TrainingRecipe(steps=steps, lr=lr, warmup=warmup, decay=decay, ema=ema, optimizer=optimizer)
        super().__init__(as_network(network), recipe, key, from_scratch=from_scratch)
        # The resolved seed, so that a loaded module goes on with the same noise.
        self.save_hyperparameters(
            {"scale": scale, "xi": xi, "student_scale": student_scale, "seed": seed, "afresh": from_scratch}
            | recipe.as_kwargs()
        )
        self._lacks_teacher = False
        # In a dict, so that torch does not register the teacher as a submodule.
        self._teachers: dict[str, VelocityField] = {} if teacher is None else {"teacher": teacher}
        self.scale, self.xi = scale, xi
        self.student_scale = scale if student_scale is None else student_scale

    def mixture(self, xi: float, exact: bool = False) -> VelocityField:
        """Return the velocity field v + ξ(v_pd − v), on the line through teacher and student (the paper's Eq. 19).

        Args:
            xi: 0 gives the scaled teacher v, and 1 the scaled student v_pd. Below 0, it steps away from the student.
            exact: Whether to run the networks in float32, whatever the precision of training.

        Returns:
            A callable `(x, t, labels) → velocity`. It shares this module's weights, so it follows further training.

        Raises:
            UserError: If the module has no teacher.

        Example:
            >>> class Velocity(torch.nn.Linear):
            ...     def forward(self, x, t):
            ...         return super().forward(x)
            >>> teacher, x, t = Velocity(2, 2), torch.randn(3, 2), torch.rand(3)
            >>> module = FlowModule(Velocity(2, 2), teacher, scale=0.5)
            >>> torch.allclose(module.mixture(0.0)(x, t, None), 0.5 * teacher(x, t))
            True
        """
        require(self._teachers, "This FlowModule has no teacher, so there is no ξ: pass teacher=… to it.")
        fields = {**self._teachers, "student": self.field}
        if exact:
            fields = {
                name: field.in_float32() if isinstance(field, Network) else field for name, field in fields.items()
            }
        return WeightedSum(mix_weights({"teacher": [self.scale]}, {"student": [self.student_scale]}, xi), fields)

    def loss(self, batch: Any) -> Tensor:
        """Return the flow matching loss of a batch (the paper's Eq. 2), or with a teacher that of Eq. 9's targets.

        Args:
            batch: Float samples `[B, ...]`, alone or with their labels or conditions, for which noise and times are
                drawn. An `Interpolant`, which holds them already, is used as it is.

        Returns:
            The mean squared error per element, as a scalar. Under a trainer it is also logged as `train/loss`.

        Raises:
            UserError: If the images are not a floating-point tensor.
        """
        require(not self._lacks_teacher, "This checkpoint is of a student: to train on, load it with teacher=….")
        if not isinstance(batch, Interpolant):
            images, labels = unpack_batch(batch)
            t = torch.rand(len(images), device=images.device)
            batch = Interpolant.from_endpoints(torch.randn_like(images), images, t, labels)  # Eq. 1
        output = self.network(batch.x, batch.t, batch.labels)
        if self._teachers:
            with torch.no_grad():
                teacher_velocity = self.mixture(0.0)(batch.x, batch.t, batch.labels)
                target = torch.lerp(batch.u, teacher_velocity, self.xi)  # Eq. 9
            loss = mse_loss(output, target)
        else:
            loss = mse_loss(self.scale * output, batch.u)  # Eq. 2
        if self._trainer is not None:
            self.log("train/loss", loss, batch_size=len(output))
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the step count to Lightning's checkpoint, and whether there was a teacher."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["has_teacher"] = bool(self._teachers)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the step count, and note if the teacher that it was trained with is missing."""
        super().on_load_checkpoint(checkpoint)
        self._lacks_teacher = checkpoint.get("has_teacher", False) and not self._teachers

    def validation_step(self, batch: Any, index: int) -> None:
        """Do nothing: `XiSearch` does the work, but Lightning runs no validation loop without this hook."""

    def _apply(self, fn: Any, recurse: bool = True) -> "FlowModule":
        """Apply a move or cast to the module's tensors, then move the teacher to the student's device."""
        super()._apply(fn, recurse)
        for teacher in self._teachers.values():
            if isinstance(teacher, nn.Module):
                teacher.to(self.network.device)
        return self


def unpack_batch(batch: Any) -> tuple[Tensor, Condition]:
    """Return the samples of a data loader's batch, and its labels, its conditions or None.

    Raise `UserError` if the samples are no floats.
    """
    images, labels = unpack_item(batch)
    if not (isinstance(images, Tensor) and images.is_floating_point()):
        raise UserError("A batch must be float images in [−1, 1], or (images, labels): convert with x / 127.5 - 1.")
    return images, as_condition(labels)
