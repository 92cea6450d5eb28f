"""The paired distance: how far samples land from where many of the teacher's steps take the same noise.

Tens of paths rank samplers that FD needs thousands of samples for. It cannot see what is wrong with the teacher.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.evaluation.evaluator import Evaluator, gather_batches
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.network_store import StoredNetwork
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.formats import json_digest

CostTracker = Callable[[str, int, Callable[[str], Any]], Any]  # as `SearchContext.track_cost`


@dataclass
class PathMeter:
    """Measures the paired distance on `count` noises, against the `teacher` under the sampling `many_steps`.

    `name` decides the noise. The teacher's samples are drawn at the first measurement, and stored with the run.
    """

    name: str
    count: int
    many_steps: Sampling
    teacher: StoredNetwork
    streams: DataStreams
    evaluator: Evaluator
    directory: RunDirectory
    track_cost: CostTracker
    _targets: Tensor | None = None

    def measure(self, stage: str, field: VelocityField, sampling: Sampling) -> Estimate:
        """Return the mean over the noises of the RMS difference between the samples of `field` and the teacher's.

        The result is stored with the run, and its cost is added to `stage`.
        """
        if self._targets is None:
            self._targets = self._load_or_sample_targets(stage)
        targets = self._targets

        def compute() -> list[float]:
            """Sample `field`, and return each sample's distance to the teacher's."""
            return (self._sample(field, sampling) - targets).flatten(1).square().mean(1).sqrt().tolist()

        def load_or_compute(record_name: str) -> list[float]:
            """Return the stored distances of this trial, and compute them first if the run has none."""
            return self.directory.run_stage(f"distances/{record_name}", list[float], compute)

        distances = torch.tensor(self.track_cost(stage, self.count * sampling.calls * field.calls, load_or_compute))
        return Estimate(float(distances.mean()), distances.double(), torch.zeros(2))  # no real image takes part

    def _load_or_sample_targets(self, stage: str) -> Tensor:
        """Return the teacher's many-step samples, and add their cost to `stage`."""
        sampling = self.many_steps
        path = self.directory.stage_path(f"distances/{self.name}-{json_digest(sampling.to_record())}", "pt")

        def sample_if_missing(record_name: str) -> Path:
            """Sample the teacher and save the samples, unless the run has them already."""
            if not self.directory.has_file(path):
                samples = self._sample(self.teacher.load(), sampling)
                ranks.run_on_rank_zero(lambda: atomic.write_tensors(path, samples))
            return path

        return torch.load(self.track_cost(stage, self.count * sampling.calls, sample_if_missing), weights_only=True)

    def _sample(self, field: VelocityField, sampling: Sampling) -> Tensor:
        """Return the samples of `field` from this meter's noise, without what saving them would cut off."""
        request = self.streams.sample_request(f"{self.name} paths", self.count, sampling)
        return gather_batches(
            [self.evaluator.space.clamp(x).cpu() for x in self.evaluator.iter_samples(field, request)]
        )
