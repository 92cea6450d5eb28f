"""All that a run draws at random, as a function of its seed and a name."""

from dataclasses import dataclass

import torch

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.images import ImageSet, Splits
from rfdistill.evaluation.evaluator import SampleRequest
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.inputs import RunInputs
from rfdistill.settings.experiment import ExperimentSettings


@dataclass(frozen=True)
class DataStreams:
    """`splits` are the images as the network sees them."""

    splits: Splits
    seed: int
    conditional: bool
    flips: bool
    label_dropout: float
    training_batch: int
    evaluation_batch: int
    device: torch.device

    @classmethod
    def from_settings(cls, settings: ExperimentSettings, inputs: RunInputs, device: torch.device) -> "DataStreams":
        sizes = settings.trainer.batch_size, settings.eval.batch_size
        teacher, dropout = inputs.teacher, settings.teacher.label_dropout
        if dropout is None:  # a student has to learn the teacher's null class too, or guidance would drift
            dropout = 0.1 if teacher.has_null_label else 0.0
        return cls(
            inputs.encoded_splits, settings.seed, teacher.is_conditional, settings.data.flips, dropout, *sizes, device
        )

    def training_stream(
        self, name: str, images: ImageSet | None = None, batch_size: int | None = None, period: int | None = None
    ) -> TrainingStream:
        """Training triples. Streams of one name hold the same triples."""
        images = self.splits.train if images is None else images
        size = batch_size or self.training_batch
        return TrainingStream(images, (self.seed, name), size, self.flips, period, self.label_dropout)

    def evaluation_pass(self, split: str, points: int, grid: int | None = None) -> EvaluationPass:
        images = (self.splits.labelled_test if split == "test" else None) or getattr(self.splits, split)
        key = self.seed, split, "risk"
        return EvaluationPass.from_point_count(points, images, key, self.evaluation_batch, self.device, grid)

    def sample_request(self, name: str, count: int, sampling: Sampling) -> SampleRequest:
        """Noise that no draw of another name shares, with labels in the training proportions."""
        labels = self.splits.train.label_sequence(count) if self.conditional else None
        return SampleRequest((self.seed, name, "samples"), count, sampling, labels)
