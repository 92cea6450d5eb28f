"""Batches of interpolants, each a pure function of a key: the same after a restart and on any number of ranks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from rfdistill.data.images import ImageSet
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.runtime import ranks


@dataclass
class TrainingStream:
    """The triples (x₀, x₁, t) of each optimiser step. Two streams with one key are the fixed interpolants.

    With a `period`, step s repeats step s mod period: a student never sees a triple that its teacher did not.
    """

    images: ImageSet
    key: keys.Key
    batch_size: int
    flips: bool = False
    period: int | None = None
    label_dropout: float = 0.0
    _order: tuple[int, np.ndarray] | None = field(default=None, init=False, repr=False)

    def batch(self, step: int) -> Interpolant:
        """This rank's part of the global batch."""
        step = step % self.period if self.period else step
        random = keys.make_generator((*self.key, "step", step))
        x0 = torch.randn(self.batch_size, *self.images.shape, generator=random)
        t, coin = torch.rand(2, self.batch_size, generator=random)
        share = ranks.shard_range(range(self.batch_size))
        mine = slice(share.start, share.stop)
        positions = np.array([self._position(step * self.batch_size + i) for i in share])
        x1, labels = self.images[positions].read_points(coin[mine] < 0.5 if self.flips else None)
        if self.label_dropout and labels is not None:
            labels = labels.masked_fill(torch.rand(self.batch_size, generator=random)[mine] < self.label_dropout, -1)
        return Interpolant.from_endpoints(x0[mine], x1, t[mine], labels)

    def _position(self, index: int) -> int:
        epoch, offset = divmod(index, len(self.images))
        if self._order is None or self._order[0] != epoch:
            random = keys.make_generator((*self.key, "epoch", epoch))
            self._order = epoch, torch.randperm(len(self.images), generator=random).numpy()
        return self._order[1][offset]


@dataclass(frozen=True)
class EvaluationPass:
    """One pass in which each image fills `draws` consecutive rows, with its times spread evenly.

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
        """About `points` rows: the first images of a large split, several draws for each of a small one."""
        return cls(images[:points], key, max(1, points // len(images)), batch_size, device, grid)

    @property
    def _stride(self) -> int:
        return max(1, self.batch_size // self.draws) * ranks.get_world_size()

    def __len__(self) -> int:
        return -(-len(self.images) // self._stride)

    def __iter__(self) -> Iterator[Interpolant]:
        count = len(self.images)
        offsets = torch.rand(count, self.draws, generator=keys.make_generator((*self.key, "time")))
        times = (torch.arange(self.draws) + offsets) / self.draws
        if self.grid:
            times = (times * self.grid).floor().clamp(max=self.grid - 1) / self.grid
        for start in range(0, count, self._stride):
            mine = ranks.shard_range(range(start, min(start + self._stride, count)))
            x1, labels = self.images[np.repeat(np.array(mine, dtype=int), self.draws)].read_points()
            x0 = keys.draw_noise(self.key, mine, (self.draws, *self.images.shape)).flatten(0, 1)
            t = times[mine.start : mine.stop].flatten()
            yield Interpolant.from_endpoints(x0, x1, t, labels).to(self.device)
