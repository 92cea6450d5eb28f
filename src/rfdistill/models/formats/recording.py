"""Watching a diffusers pipeline call its denoiser, which tells all that is particular to that pipeline.

The denoiser's arguments are the conditions. Answering its calls with basis vectors gives the scheduler's table, and
ending on a ramp shows how the latents are packed.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from rfdistill.errors import UserError, require, summarize_error

_AMPLITUDE = 2.0**-12  # of the basis vectors, which no scheduler clips


class _Seen(BaseException):
    """Ends a pipeline's call, once that has shown what was wanted."""


@dataclass(frozen=True)
class Steps:
    """A scheduler's `timesteps`, and each call's input and then the result, as `sums` of the noise and the outputs."""

    timesteps: list[float]
    sums: list[list[float]]


@dataclass(frozen=True, eq=False)
class Recorder:
    """Runs `pipeline` with its owner's `options`, and something else in the place of its `denoiser`."""

    pipeline: Any
    denoiser: nn.Module
    options: Mapping[str, Any]

    @property
    def sample_key(self) -> str:
        """The name of the denoiser's argument for the noisy sample."""
        return list(inspect.signature(type(self.denoiser).forward).parameters)[1]

    @torch.no_grad()
    def run(self, prompts: Sequence[str], answer: Callable[[dict[str, Any]], Tensor] | None, **options: Any) -> Any:
        """Return the pipeline's latents. An `answer` gets the denoiser's arguments by dotted name, in its place."""
        signature, real = inspect.signature(self.denoiser.forward), self.denoiser.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            if answer is None:
                return real(*args, **kwargs)
            return _Output(answer(dict(_flatten(signature.bind(*args, **kwargs).arguments))))

        options = {**self.options, "output_type": "latent", "return_dict": False, **options}
        try:
            with patch.object(self.denoiser, "forward", forward), torch.random.fork_rng(devices=[]), suppress(_Seen):
                return self.pipeline(prompt=list(prompts), **options)[0]
        except UserError:
            raise
        except Exception as error:  # a pipeline checks its arguments in its own ways
            raise UserError(
                f"{type(self.pipeline).__name__} fails on a prompt ({summarize_error(error)}): give the arguments that "
                "you call it with in teacher.options."
            ) from error

    def record_arguments(self, prompts: Sequence[str]) -> dict[str, Any]:
        """Return what the denoiser is first called with, for these `prompts`."""
        arguments: dict[str, Any] = {}

        def note(given: dict[str, Any]) -> Tensor:
            arguments.update(given)
            raise _Seen

        self.run(prompts, note)
        return arguments

    def trace_steps(self, noise: Tensor, output: Tensor, steps: int) -> Steps | None:
        """Return the scheduler's table for `steps`, or None if it is not linear, as one that adds noise is not.

        `noise` and `output` are shaped as the denoiser's input and output are for one sample.
        """
        timesteps: list[float] = []
        points: list[Tensor] = []

        def build_basis(like: Tensor, index: int) -> Tensor:
            require(index < noise.numel(), f"{steps} steps are more than a latent has numbers: lower teacher.nfe.")
            return (
                torch.zeros_like(like).flatten().index_fill(0, like.new_tensor(index).long(), _AMPLITUDE).view_as(like)
            )

        def answer(given: dict[str, Any]) -> Tensor:
            timesteps.append(float(given["timestep"].flatten()[0]))
            points.append(given[self.sample_key][0])
            return build_basis(output, len(points)).repeat_interleave(len(given[self.sample_key]), 0)

        points.append(self.run([""], answer, num_inference_steps=steps, latents=build_basis(noise, 0))[0])
        rows = [point.flatten().double() / _AMPLITUDE for point in points]
        if any(row[index + 1 :].any() for index, row in enumerate(rows)):
            return None
        return Steps(timesteps, [row[: index + 1].tolist() for index, row in enumerate(rows)])

    def record_decoding(self, noise: Tensor, output: Tensor) -> Tensor:
        """Return what the autoencoder is given, if the last step ends on the numbers 0, 1, 2, … shaped as `noise`."""
        ramp, given = torch.arange(noise.numel()).to(noise).view_as(noise), []

        def decode(latents: Tensor, *_: Any, **__: Any) -> None:
            given.append(latents)
            raise _Seen

        with (
            patch.object(self.pipeline.scheduler, "step", lambda *_, **__: _Output(ramp)),
            patch.object(self.pipeline.vae, "decode", decode),
        ):
            answer = lambda arguments: output.repeat_interleave(len(arguments[self.sample_key]), 0)  # noqa: E731
            self.run([""], answer, num_inference_steps=2, output_type="pt")
        return given[0]


class _Output:
    """Stands for what a denoiser or a scheduler returns, whether that is read as a tuple or by name."""

    def __init__(self, tensor: Tensor) -> None:
        self.sample = self.prev_sample = tensor

    def __getitem__(self, index: int) -> Tensor:
        return self.sample


def _flatten(arguments: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each argument, and each entry of one that is a dictionary, under its dotted name."""
    for name, value in arguments.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def nest(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return `arguments` with dotted names as the dictionaries that they came from.

    >>> nest({"a": 1, "added.b": 2, "added.c": 3})
    {'a': 1, 'added': {'b': 2, 'c': 3}}
    """
    nested: dict[str, Any] = {}
    for name, value in arguments.items():
        *parents, last = name.split(".")
        holder = nested
        for parent in parents:
            holder = holder.setdefault(parent, {})
        holder[last] = value
    return nested
