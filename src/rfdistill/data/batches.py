"""Batches of interpolants, each a pure function of a key: the same after a restart and on any number of ranks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch

from rfdistill.data.images import ImageSet
from rfdistill.flow import keys
from rfdistill.flow.conditions import drop_condition
from rfdistill.flow.path import Interpolant
from rfdistill.runtime import ranks


@dataclass
class TrainingStream:
    """A reproducible source of training batches: noise x₀, images x₁ and times t for each optimiser step.

    Two streams with the same key give the same triples, which are the paper's fixed interpolants. With a `period`,
    step s repeats step s mod period, so that a student never sees a triple that its teacher did not.
    `flips` mirrors images at random, and `label_dropout` is the probability that a condition is dropped.
    A network for which no class means no labels at all needs `drops_whole_batches`.
    """

    images: ImageSet
    key: keys.Key
    batch_size: int
    flips: bool = False
    period: int | None = None
    label_dropout: float = 0.0
    drops_whole_batches: bool = False
    uses: ClassVar[int] = 1  # steps for each batch that is drawn
    _epoch_order: tuple[int, np.ndarray] | None = field(default=None, init=False, repr=False)

    def batch(self, step: int) -> Interpolant:
        """Return this rank's part of the global batch of optimiser step `step`."""
        step = step % self.period if self.period else step
        generator = keys.make_generator((*self.key, "step", step))
        x0 = torch.randn(self.batch_size, *self.images.shape, generator=generator)
        t, coin = torch.rand(2, self.batch_size, generator=generator)
        shard = ranks.shard_range(range(self.batch_size))
        local = slice(shard.start, shard.stop)
        flipped = coin[local] < 0.5 if self.flips else None
        x1, labels = self.select(step).read_points(flipped)
        if self.label_dropout and labels is not None:
            dropped = torch.rand(self.batch_size, generator=generator) < self.label_dropout
            if not self.drops_whole_batches:
                labels = drop_condition(labels, dropped[local])
            elif dropped[0]:
                labels = drop_condition(labels)
        return Interpolant.from_endpoints(x0[local], x1, t[local], labels)

    def select(self, step: int) -> ImageSet:
        """Return this rank's examples in the batch of `step`."""
        rows = ranks.shard_range(range(step * self.batch_size, (step + 1) * self.batch_size))
        return self.images[np.array([self._shuffled_position(row) for row in rows])]

    def _shuffled_position(self, index: int) -> int:
        """Return the position in `images` of the stream's `index`-th example. Each epoch has a new permutation."""
        epoch, offset = divmod(index, len(self.images))
        if self._epoch_order is None or self._epoch_order[0] != epoch:
            generator = keys.make_generator((*self.key, "epoch", epoch))
            self._epoch_order = epoch, torch.randperm(len(self.images), generator=generator).numpy()
        return self._epoch_order[1][offset]


@dataclass(frozen=True)
class EvaluationPass:
    """A reproducible pass over a set of images, as batches of interpolants on which risks are measured.

    Each image fills `draws` consecutive rows, each with new noise, and with times that are stratified over [0, 1].
    Every rank has the same number of batches and no image is repeated, so a rank's batch may be empty.
    With `grid` = K, times are rounded down to the Euler grid i/K.
    """

    images: ImageSet
    key: keys.Key
    draws: int
    batch_size: int
    device: torch.device
    grid: int | None = None

    @classmethod
    def from_point_count(
        cls,
        points: int,
        images: ImageSet,
        key: keys.Key,
        batch_size: int,
        device: torch.device,
        grid: int | None = None,
    ) -> "EvaluationPass":
        """Build a pass of about `points` rows, using only the first images of a large set and repeating a small one."""
        draws = max(1, points // len(images))
        return cls(images[:points], key, draws=draws, batch_size=batch_size, device=device, grid=grid)

    @property
    def _images_per_batch(self) -> int:
        """The number of images in one batch of all ranks together."""
        return max(1, self.batch_size // self.draws) * ranks.get_world_size()

    def __len__(self) -> int:
        """Return the number of batches, which is the same on every rank."""
        return math.ceil(len(self.images) / self._images_per_batch)

    def __iter__(self) -> Iterator[Interpolant]:
        """Yield this rank's part of each batch, on `device`."""
        count = len(self.images)
        offsets = torch.rand(count, self.draws, generator=keys.make_generator((*self.key, "time")))
        times = (torch.arange(self.draws) + offsets) / self.draws
        if self.grid:
            times = (times * self.grid).floor().clamp(max=self.grid - 1) / self.grid
        for start in range(0, count, self._images_per_batch):
            shard = ranks.shard_range(range(start, min(start + self._images_per_batch, count)))
            positions = np.repeat(np.array(shard, dtype=int), self.draws)
            x1, labels = self.images[positions].read_points()
            x0 = keys.draw_noise(self.key, shard, (self.draws, *self.images.shape)).flatten(0, 1)
            t = times[shard.start : shard.stop].flatten()
            yield Interpolant.from_endpoints(x0, x1, t, labels).to(self.device)
