"""All that a run draws at random, as a function of its seed and a name."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.images import ImageSet, Splits, StoredConditions
from rfdistill.evaluation.evaluator import SampleRequest
from rfdistill.flow import keys
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.inputs import RunInputs
from rfdistill.settings.experiment import ExperimentSettings


@dataclass(frozen=True)
class DataStreams:
    """Creates a run's training batches, evaluation passes and sampling noise, each from the seed and a name.

    `splits` are the images as the network sees them. `training_batch_size` and `evaluation_batch_size` are batch sizes.
    """

    splits: Splits
    seed: int
    conditional: bool
    flips: bool
    label_dropout: float
    training_batch_size: int
    evaluation_batch_size: int
    device: torch.device
    drops_whole_batches: bool = False

    @classmethod
    def from_settings(cls, settings: ExperimentSettings, inputs: RunInputs, device: torch.device) -> "DataStreams":
        """Build a run's streams. Unless set, label dropout is 0.1 with a null label or guidance, and else 0."""
        teacher, dropout = inputs.teacher, settings.teacher.label_dropout
        if dropout is None:  # a student has to learn the teacher's null class too, or guidance would drift
            dropout = 0.1 if teacher.has_null_label or settings.eval.guidance != 1 else 0.0
        return cls(
            splits=inputs.encoded_splits,
            seed=settings.seed,
            conditional=teacher.is_conditional,
            flips=settings.data.flips,
            label_dropout=dropout,
            training_batch_size=settings.trainer.batch_size,
            evaluation_batch_size=settings.eval.batch_size,
            device=device,
            drops_whole_batches=teacher.has_null_class and not teacher.has_null_label,
        )

    def with_validation(self, count: int | None) -> "DataStreams":
        """Return streams that use only the first `count` validation examples."""
        return replace(self, splits=replace(self.splits, validation=self.splits.validation[:count]))

    def training_stream(
        self, name: str, images: ImageSet | None = None, batch_size: int | None = None, period: int | None = None
    ) -> TrainingStream:
        """Return a stream of training batches (noise, image, time). Streams of one `name` hold the same batches.

        `images` defaults to the training split. With a `period`, the batches repeat after that many steps.
        """
        images = self.splits.train if images is None else images
        size = batch_size or self.training_batch_size
        return TrainingStream(
            images, (self.seed, name), size, self.flips, period, self.label_dropout, self.drops_whole_batches
        )

    def evaluation_pass(self, split: str, points: int, grid: int | None = None) -> EvaluationPass:
        """Return a fixed pass of about `points` interpolants of the images in `split`, on which to measure risk.

        With `grid` = K, the times lie on the Euler grid i/K.
        """
        images = getattr(self.splits, split)
        if split == "test" and self.splits.labelled_test:
            images = self.splits.labelled_test
        key = self.seed, split, "risk"
        return EvaluationPass.from_point_count(points, images, key, self.evaluation_batch_size, self.device, grid)

    def sample_request(self, name: str, count: int, sampling: Sampling) -> SampleRequest:
        """Return a request for `count` samples, with labels in the training proportions and noise unique to `name`.

        Conditions are held out where samples are scored: a `name` that starts with "test" takes those of test
        examples, "validation" theirs, and "search" and "confirm" those of one half each of the validation examples.
        """
        key, splits = (self.seed, name, "samples"), self.splits
        if splits.train.conditions:
            search, confirm = splits.validation.halves()
            held_out = {"test": splits.test, "validation": splits.validation, "search": search, "confirm": confirm}
            pool = held_out.get(name.split()[0])
            if pool is None:
                pool = splits.train[torch.randperm(len(splits.train), generator=keys.make_generator(key)).numpy()]
            examples = pool[np.arange(count) % len(pool)]
            return SampleRequest(key, count, sampling, StoredConditions(examples), examples)
        labels = self.splits.train.make_label_sequence(count) if self.conditional else None
        return SampleRequest(key, count, sampling, labels)

    def request_again(self, examples: ImageSet, sampling: Sampling) -> SampleRequest:
        """Return a request for a sample from the noise and condition of each of these drawn validation examples."""
        assert self.splits.drawn is not None
        given = StoredConditions(examples) if examples.conditions else examples.read()[1] if self.conditional else None
        request = SampleRequest(self.splits.drawn.validation_key, len(examples), sampling, given)
        return replace(request, examples=examples if examples.conditions else None, noise_rows=examples.rows.tolist())
