"""What the stages of a run share: its inputs, its directory, its tracker, and the way it trains a network."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch

from rfdistill.data.batches import FixedPass, TrainingStream
from rfdistill.data.images import Images
from rfdistill.errors import require
from rfdistill.evaluation.classifier import cached_classifier
from rfdistill.evaluation.extractors import Extractor
from rfdistill.evaluation.judge import Draw, Judge
from rfdistill.models import folders
from rfdistill.models.unet import UNetField
from rfdistill.runtime import ranks, signals
from rfdistill.runtime.hardware import Speed, choose_compile
from rfdistill.settings.experiment import Experiment
from rfdistill.storage.formats import weights_digest
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.fitting import Fitter
from rfdistill.workflow import directory, protocol
from rfdistill.workflow.directory import RunDirectory
from rfdistill.workflow.inputs import Inputs
from rfdistill.workflow.job import Job


@dataclass
class Session:
    command: str
    settings: Experiment
    inputs: Inputs
    directory: RunDirectory
    tracker: Tracker
    device: torch.device

    @property
    def fitter(self) -> Fitter:
        return Fitter(self.settings.trainer, self.device, self.tracker)

    @cached_property
    def judge(self) -> Judge:
        inputs, settings = self.inputs, self.settings.eval
        extractors, classifier = dict(inputs.pretrained), None
        if inputs.splits.classes and (inputs.teacher.conditional or "classifier" in inputs.features):
            classes = len(inputs.splits.classes)
            classifier = cached_classifier(
                inputs.splits.train, classes, settings.classifier_steps, inputs.cache, self.device
            )
            digest = weights_digest(classifier.state_dict())
            extractors["classifier"] = Extractor("classifier", digest, classifier.features, self.device)
        shape = inputs.splits.train.shape
        return Judge(shape, extractors, classifier, inputs.cache, settings.batch_size, self.device)

    def speed(self, images: int) -> Speed:
        """For a network that will see `images` images."""
        return Speed(self.inputs.dtype, choose_compile(self.settings.trainer.compile, self.device, images))

    def stream(
        self, name: str, images: Images | None = None, batch_size: int | None = None, period: int | None = None
    ) -> TrainingStream:
        """Training triples. Streams of one name hold the same triples."""
        images = self.inputs.splits.train if images is None else images
        size = batch_size or self.settings.trainer.batch_size
        return TrainingStream(images, (self.settings.seed, name), size, self.settings.data.flips, period)

    def interpolants(self, split: str, points: int, grid: int | None = None) -> FixedPass:
        images, key = getattr(self.inputs.splits, split), (self.settings.seed, split, "risk")
        return FixedPass.of_about(points, images, key, self.settings.eval.batch_size, self.device, grid)

    def draw(self, name: str, count: int, steps: int) -> Draw:
        """Noise that no draw of another name shares, with labels in the training proportions."""
        labels = self.inputs.splits.train.label_sequence(count) if self.inputs.teacher.conditional else None
        return Draw((self.settings.seed, name, "samples"), count, steps, labels)

    def network(self, name: str, make: Callable[[], UNetField]) -> UNetField:
        """The network `name` of this run, from `make()` unless it is there already."""
        signals.check()
        folder = self.directory.network(name)
        if not self.directory.has(folder):
            made = make()
            ranks.first(lambda: folders.save(made, folder))
        ranks.first(lambda: self.directory.checkpoint(name).unlink(missing_ok=True))
        # Read back, so that a run which goes straight on and one which resumes hold the same thing.
        return self.stored(name)

    def stored(self, name: str) -> UNetField:
        return folders.load(self.directory.network(name)).placed(self.device)


@contextmanager
def opened(job: Job, settings: Experiment, inputs: Inputs, device: torch.device) -> Iterator[Session | None]:
    """A session in `job.out`, or None if the run there is finished."""
    sizes = {"trainer.batch_size": settings.trainer.batch_size}
    if settings.improve:
        sizes["improve.batch_size"] = settings.improve.batch_size
    for key, size in sizes.items():
        require(
            size % ranks.size() == 0,
            f"{key}={size} is the global batch and does not divide among {ranks.size()} ranks: use a multiple.",
        )
    with directory.opened(job, protocol.identity(job.command, settings, inputs)) as run:
        if run.finished:
            yield None
        else:
            with job.tracked(settings.logger, run.id) as tracker:
                yield Session(job.command, settings, inputs, run, tracker, device)
