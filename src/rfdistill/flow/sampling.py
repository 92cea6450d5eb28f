"""Turning noise into samples, with a sampler, its time grid and guidance."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, ConditionSource
from rfdistill.flow.fields import GuidedField, SamplingRules, VelocityField, get_rules
from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.samplers import SAMPLERS, Sampler, Velocity
from rfdistill.settings.checks import check_at_least, check_fraction, check_one_of, check_positive

_SAMPLER_LABELS = {"euler": "Euler", "heun": "Heun", "ddim": "DDIM", "dpm_solver": "DPM-Solver++", "unipc": "UniPC"}
_MIN_TEACHER_STEPS, TEACHER_STEPS_FOR_EACH = 12, 3


@dataclass(frozen=True)
class Sampling:
    """The settings that turn noise into samples: an ODE solver, its steps, their spacing, and guidance.

    Attributes:
        nfe: The number of solver steps. A step may take several network calls: see `calls`.
        sampler: The solver: "euler", "heun", "midpoint", "multistep", "multistep_euler" or "dopri5".
        shift: Above 1, it moves the steps towards the noise. 1 spaces them evenly.
        guidance: The scale of classifier-free guidance. 1 is no guidance.
        start: The time to which the closed-form Gaussian flow carries the noise, before the first step. 0 is none.
        solver: The times and coefficients of a solver that was fitted, or taken from a diffusers scheduler. With one,
            `sampler` only names it, and a step is one call.
        is_folded: Whether the weights have learnt the guidance, so that none is applied.

    Example:
        >>> sampling = Sampling(nfe=2, sampler="heun")
        >>> sampling.times, sampling.calls
        ([0.0, 0.5, 1.0], 4)
    """

    nfe: int
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0
    start: float = 0.0
    solver: LinearSolver | None = None
    is_folded: bool = False

    def __post_init__(self) -> None:
        """Raise `UserError` for an unknown sampler, or a number that is out of range."""
        check_at_least("nfe", self.nfe, 1)
        if self.solver is None:
            check_one_of("sampler", self.sampler, SAMPLERS)
        check_positive("shift", self.shift)
        check_at_least("guidance", self.guidance, 0)
        check_fraction("start", self.start)

    def __str__(self) -> str:
        """Describe it for a reader, as "4 Euler steps, shift 3"."""
        name, *extras = self.sampler_label.split(", ")
        steps = "steps" if self.nfe > 1 else "step"
        return ", ".join([f"{self.nfe} {name} {steps}", *extras])

    @property
    def sampler_label(self) -> str:
        """A label for everything but the number of steps, such as "Heun, shift 3"."""
        sampler = _SAMPLER_LABELS.get(self.sampler, self.sampler)
        extras = [f"{name} {value:g}" for name in ("shift", "guidance") if (value := getattr(self, name)) != 1]
        if self.is_folded:
            extras[-1] += " folded in"
        if self.start:
            extras.append(f"start {self.start:g}")
        if self.solver and self.sampler == "euler":
            extras.append("its library's timesteps")
        return ", ".join([sampler, *extras])

    @property
    def times(self) -> list[float]:
        """The `nfe` + 1 times of the grid, from `start` to 1.

        Time 0 is the first noise level of a field's schedule, so these are times for a `GuidedField`.
        They are shifted as in diffusers: with s = `shift`, σ = 1 − t becomes s·σ / (1 + (s − 1)·σ).
        """
        if self.solver:
            return list(self.solver.times)
        shares = (i / (self.shift * (self.nfe - i) + i) for i in range(self.nfe + 1))
        return [share + self.start * (1 - share) for share in shares]

    @property
    def _sampler(self) -> Sampler:
        """The ODE solver that `sampler` names, or that which the table `solver` holds."""
        if (solver := self.solver) is None:
            return SAMPLERS[self.sampler]
        return Sampler(lambda velocity, x, times: solver.integrate(velocity, x), calls=1)

    @property
    def is_plain_euler(self) -> bool:
        """Whether it takes Euler steps from pure noise, as any library's loop can."""
        return self.sampler == "euler" and not (self.start or self.solver)

    @property
    def adaptive(self) -> bool:
        """Whether the solver picks its step sizes as it goes, so that its cost is not known in advance."""
        return self._sampler.calls is None

    @property
    def calls(self) -> int:
        """The network calls that one sample may take from a single network.

        It takes fewer if the network is guided only at some times, or if it predicts the data or the noise and the
        solver is Heun's, whose last step is then Euler's. An adaptive solver takes more.
        """
        return self.evaluations if self.as_applied().guidance == 1 else 2 * self.evaluations

    @property
    def evaluations(self) -> int:
        """The velocities that one sample may take. That is `calls`, but a guided velocity counts once."""
        return self.nfe * (self._sampler.calls or 1)

    def with_sampler(self, name: str) -> "Sampling":
        """Return this sampling with the solver `name`, in as many whole steps as take no more calls, and at least 1."""
        steps = max(1, self.evaluations // (SAMPLERS[name].calls or 1))
        return replace(self, nfe=steps, sampler=name, solver=None)

    def as_applied(self) -> "Sampling":
        """Return the sampling as a loop has to run it: without any guidance that the weights have learnt."""
        return replace(self, guidance=1.0, is_folded=False) if self.is_folded else self

    def to_record(self) -> dict[str, Any]:
        """Return the fields as results and manifests store them. The last two are there only if they are set."""
        return {name: value for name, value in asdict(self).items() if value is not None and value is not False}

    def digest_fields(self) -> dict[str, Any]:
        """Return the fields for a digest. An unused start is left out, so that it orphans no stored entry."""
        return {name: value for name, value in self.to_record().items() if name != "start" or value}

    def count_evaluations(self, rules: SamplingRules) -> int:
        """Return how often the solver evaluates a field with these `rules`. A guided evaluation counts once."""
        per_step = self._sampler.calls or 1
        return (self.nfe - 1) * per_step + (1 if self._ends_with_euler(rules) else per_step)

    def apply_guidance(self, field: VelocityField) -> GuidedField:
        """Return `field` as this sampling follows it, with its guidance."""
        return GuidedField(field, self.as_applied().guidance)

    @torch.no_grad()
    def run(self, field: VelocityField, noise: Tensor, labels: Condition = None) -> Tensor:
        """Integrate `field` from `noise` `[B, ...]` at t = 0 to samples at t = 1, without gradients."""
        return self.integrate(field, noise, labels)

    def integrate(
        self,
        field: VelocityField,
        noise: Tensor,
        labels: Condition,
        wrap: Callable[[Velocity], Velocity] = lambda velocity: velocity,
    ) -> Tensor:
        """Integrate `field` from `noise` to samples, by the field's rules and with gradients.

        The solver calls `wrap(velocity)` in place of the guided velocity, once for each evaluation.
        """
        velocity = wrap(self.build_velocity(field, labels))
        rules = get_rules(field)
        samples = self._solve(velocity, self.apply_start(field, noise, labels), rules)
        return samples if (limit := self.find_final_clip(rules)) is None else samples.clamp(-limit, limit)

    def record_path(self, field: VelocityField, noise: Tensor, labels: Condition) -> Tensor:
        """Return the points `[B, nfe + 1, ...]` at each of `times`, for a solver of one call a step."""
        points: list[Tensor] = []

        def record(velocity: Velocity, x: Tensor, t: float) -> Tensor:
            points.append(x)
            return velocity(x, t)

        samples = self.integrate(field, noise, labels, lambda velocity: partial(record, velocity))
        return torch.stack([*points, samples], 1)

    def find_final_clip(self, rules: SamplingRules) -> float | None:
        """Return the range that the owner's clipping keeps samples in, if this solver's last step could leave it."""
        if rules.clip is None or self.sampler in ("euler", "ddim"):
            return None
        return rules.clip if rules.clip_quantile is None else 1.0

    def build_velocity(self, field: VelocityField, labels: Condition) -> Velocity:
        """Return the velocity that the solver follows on one path. It counts its calls, so make each once, in order."""
        rules, guided, evaluations = get_rules(field), self.apply_guidance(field), count()

        def velocity(x: Tensor, t: float) -> Tensor:
            index = next(evaluations)
            guidance_time = self.get_guidance_time(rules, index, t)
            return guided(x, x.new_full((len(x),), t), labels, guidance_time, self.get_ddim_end(index))

        return velocity

    def apply_start(self, field: VelocityField, noise: Tensor, labels: Condition) -> Tensor:
        """Return the points that the solver is given: `noise`, carried to `start` by the Gaussians of `field`."""
        if not self.start:
            return noise
        rules = get_rules(field)
        if rules.start is None:
            raise UserError("This model holds no Gaussian start: leave start unset, or make it with eval.start.")
        t, factor = rules.to_field_time(self.start)
        return factor * rules.start(noise, t, labels)

    def get_ddim_end(self, evaluation: int) -> float | None:
        """Return where the step of the `evaluation`-th call ends, if the solver is diffusers' DDIM, and else None."""
        return self.solver.times[evaluation + 1] if self.solver and self.sampler in ("ddim", "euler") else None

    def get_guidance_time(self, rules: SamplingRules, evaluation: int, t: float) -> float:
        """Return the time that decides whether the solver's `evaluation`-th call, which is at `t`, is guided."""
        calls = self._sampler.calls
        # An adaptive solver does not tell its steps, so each call's own time stands in.
        return rules.select_guidance_time(t, self.times[evaluation // calls] if calls else t)

    def to_linear_solver(self, rules: SamplingRules) -> LinearSolver:
        """Return the solver as a table, for a field with these `rules`. It must not be adaptive."""
        return LinearSolver.trace(lambda velocity, x: self._solve(velocity, x, rules), self.count_evaluations(rules))

    def _solve(self, velocity: Velocity, x: Tensor, rules: SamplingRules) -> Tensor:
        """Integrate `velocity` over the grid, from the points `x` at its first time."""
        times = self.times
        if not self._ends_with_euler(rules):
            return self._sampler.integrate(velocity, x, times)
        return SAMPLERS["euler"].integrate(velocity, self._sampler.integrate(velocity, x, times[:-1]), times[-2:])

    def _ends_with_euler(self, rules: SamplingRules) -> bool:
        """Return whether an Euler step replaces the solver's last, which would call the field at t = 1."""
        return rules.ends_with_euler and self._sampler.calls_at_step_end


def interpolate_path(times: Sequence[float], path: Tensor, wanted: Sequence[float]) -> Tensor:
    """Return the points `[B, len(wanted), ...]` at the `wanted` times, on straight lines through `path` at `times`."""
    points = []
    for t in wanted:
        after = min(max(bisect_left(times, t), 1), len(times) - 1)
        share = (t - times[after - 1]) / max(times[after] - times[after - 1], 1e-12)
        points.append(torch.lerp(path[:, after - 1], path[:, after], share))
    return torch.stack(points, 1)


def sample_euler(field: VelocityField, noise: Tensor, steps: int, labels: Condition = None) -> Tensor:
    """Return samples after K = `steps` Euler steps from x = `noise`: x ← x + v(x, i/K)/K for i = 0 … K−1."""
    return Sampling(steps).run(field, noise, labels)


def count_teacher_steps(student_calls: int) -> int:
    """Return how many steps a teacher takes for the samples that a student of so many calls learns from."""
    return max(_MIN_TEACHER_STEPS, TEACHER_STEPS_FOR_EACH * student_calls)


def sample_batches(
    field: VelocityField,
    key: keys.Key,
    indices: range,
    shape: tuple[int, ...],
    sampling: Sampling,
    labels: ConditionSource | None,
    batch_size: int,
    device: torch.device,
    noise_rows: Sequence[int] | None = None,
) -> Iterator[Tensor]:
    """Generate the samples numbered `indices`, and yield them in batches `[B, *shape]`.

    Sample i starts from the noise of `(key, i)`, or of `(key, noise_rows[i])`, and has the condition `labels[i]`,
    whatever the batch size.
    """
    for start in range(0, len(indices), batch_size):
        batch_indices = indices[start : start + batch_size]
        batch_labels = None if labels is None else labels[batch_indices.start : batch_indices.stop].to(device)
        rows = batch_indices if noise_rows is None else noise_rows[batch_indices.start : batch_indices.stop]
        yield sampling.run(field, keys.draw_noise(key, rows, shape).to(device), batch_labels)
