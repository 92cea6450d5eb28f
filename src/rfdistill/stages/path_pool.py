"""A pool of the teacher's paths, as a stream of training batches in which each comes back several times.

A path costs many calls and a step on it few, so each is used more than once. The teacher answers for any condition, so
the pool also has conditions near the data's, where a policy finds itself once it has drifted off its demonstrations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.batches import TrainingStream
from rfdistill.data.images import ImageSet
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.flow.path import broadcast_like
from rfdistill.flow.sampling import Sampling, interpolate_path
from rfdistill.runs.drawn_data import PATH_TIMES
from rfdistill.stages.stage import StageData
from rfdistill.stages.teacher_paths import TeacherPaths

_LAG = 4  # new batches between two uses of one
_VISITS = 4  # the last runs of the user's metric, whose conditions the pool takes
_JITTER = 0.2  # the most that a condition is moved, as a share of the difference between two examples'


@dataclass
class PathBatch:
    """The `points` `[B, steps, ...]` that the teacher takes `noise` `[B, ...]` through, under these `labels`."""

    noise: Tensor
    labels: Condition
    points: Tensor

    def split(self, count: int) -> list["PathBatch"]:
        """Split the batch into `count` consecutive parts of nearly equal size."""
        labels = [None] * count if self.labels is None else self.labels.tensor_split(count)
        parts = zip(self.noise.tensor_split(count), labels, self.points.tensor_split(count), strict=True)
        return [PathBatch(*part) for part in parts]

    def to(self, device: torch.device) -> "PathBatch":
        """Return the batch on `device`."""
        labels = None if self.labels is None else self.labels.to(device)
        return PathBatch(self.noise.to(device), labels, self.points.to(device))


class PathPool:
    """Takes a new batch from `draw(index)` once in `uses` steps, and earlier ones in between.

    A batch depends on its step alone, so a restart draws the pool again and nothing of it is stored.
    """

    def __init__(self, draw: Callable[[int], PathBatch], uses: int) -> None:
        self.uses, self._draw = uses, lru_cache(2 * _LAG * uses)(draw)

    def batch(self, step: int) -> PathBatch:
        """Return this rank's part of the batch of optimiser step `step`."""
        newest, age = divmod(step, self.uses)
        return self._draw((newest - age * _LAG) % (newest + 1))


class PathSource:
    """Draws batches of the teacher's paths, at the times of the `student` sampling. Each takes `calls` network calls.

    Examples that are the teacher's own samples have theirs with them, which then take none.
    """

    def __init__(self, data: StageData, student: Sampling, name: str, batch_size: int) -> None:
        flow = data.flow or data.start
        self._paths = TeacherPaths(flow.network, student, data.path_start, data.original)
        self._examples = replace(data.streams.training_stream(name, batch_size=batch_size), label_dropout=0.0)
        self._conditions, self._device = NearbyConditions(self._examples, data.visited[-_VISITS:]), data.streams.device
        self._is_stored = data.examples.paths is not None and flow.name == data.teacher.name
        self.calls = 0 if self._is_stored else self._paths.calls

    def draw(self, index: int) -> PathBatch:
        """Return this rank's part of the `index`-th batch, on the run's device."""
        if self._is_stored:
            examples = self._examples.select(index)
            path = torch.from_numpy(np.asarray(examples.paths)[examples.rows]).float()
            points = interpolate_path(PATH_TIMES, path, self._paths.student.times[1:])
            return PathBatch(path[:, 0], examples.read_points()[1], points).to(self._device)
        noise, labels = self._conditions.draw(index)
        noise, labels = noise.to(self._device), None if labels is None else labels.to(self._device)
        return PathBatch(noise, labels, self._paths.trace(noise, labels))


class NearbyConditions:
    """Draws noise, and conditions near those of the `examples`. Every other batch is near the `visited`, if any."""

    def __init__(self, examples: TrainingStream, visited: Sequence[Conditions] = ()) -> None:
        self._sources = [examples]
        self._others = [replace(examples, key=(*examples.key, "other", index)) for index in range(2)]
        if visited:
            arrays = {name: np.concatenate([part.tensors[name] for part in visited]) for name in visited[0].tensors}
            blanks = np.broadcast_to(np.float32(0), (sum(map(len, visited)), *examples.images.shape))
            met = replace(ImageSet.from_arrays(blanks, None), conditions=arrays)
            self._sources.append(replace(examples, images=met))

    def draw(self, index: int) -> tuple[Tensor, Condition]:
        """Return this rank's part of the `index`-th batch.

        Floats move along the difference between two other examples. That needs no unit, and keeps what is linear in the
        data, such as two frames being almost alike.
        """
        batch = self._sources[index % len(self._sources)].batch(index)
        if not isinstance(batch.labels, Conditions):
            return batch.noise, batch.labels
        first, second = (other.select(index).read_conditions().tensors for other in self._others)
        moved = {
            name: values + _JITTER * broadcast_like(batch.t, values) * (first[name] - second[name])
            for name, values in batch.labels.tensors.items()
            if values.is_floating_point() and first[name].is_floating_point()
        }
        return batch.noise, Conditions({**batch.labels.tensors, **moved})
