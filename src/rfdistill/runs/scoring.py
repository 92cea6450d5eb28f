"""The rows of results.json: every method at every NFE in every feature space, on test data."""

import logging
from dataclasses import asdict, astuple, dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import Images
from rfdistill.evaluation.judge import Generated, Judge
from rfdistill.evaluation.metrics import Reference, bias_warning, standard_error
from rfdistill.flow.fields import Combination, Remembered
from rfdistill.flow.sampling import Sampling
from rfdistill.mixing.moments import risks
from rfdistill.models.network import Network
from rfdistill.results.record import Record
from rfdistill.results.rows import Floor, Row
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.draws import Draws
from rfdistill.runs.inputs import Inputs
from rfdistill.runs.networks import Networks
from rfdistill.runs.outcome import Method
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import EXACT
from rfdistill.settings.experiment import Experiment
from rfdistill.storage import atomic
from rfdistill.storage.formats import digest

log = logging.getLogger(__name__)

RISKS = "risk"  # the stage that holds each method's test risk


class _Measured(Record):
    """A stored score. `influence` is each sample's on FD."""

    fd: float
    kid: float
    precision: float
    recall: float
    accuracy: float | None
    confidence: float | None
    dtype: str
    influence: list[float]
    network_calls: int | None = None


@dataclass
class Scoring:
    """Scores are kept under the weights that made them, so a method that equals another is sampled once."""

    methods: list[Method]
    settings: Experiment
    inputs: Inputs
    directory: RunDirectory
    networks: Networks
    draws: Draws
    judge: Judge

    @cached_property
    def stored(self) -> dict[str, Network]:
        return {name: self.networks.stored(name) for name in sorted({n for m in self.methods for n in m.weights})}

    @cached_property
    def _reference_images(self) -> Images:
        return self.inputs.splits.test[: self.settings.eval.reference]

    def rows(self) -> list[Row]:
        risk = self.directory.stage(RISKS, dict[str, float], self._risks)
        floors = {floor.features: floor.fd for floor in self.floors}
        settings, rows = self.settings, []
        for sampling in sorted(self.inputs.samplings, key=lambda sampling: sampling.nfe):
            scores = {method.name: self._scores(method, sampling) for method in self.methods}
            rows += [
                Row(
                    method=method.name,
                    scale=settings.scale,
                    xi=method.xi,
                    **asdict(sampling),
                    # Format version 1 had Euler steps alone, and no count.
                    network_calls=scores[method.name][name].network_calls or sampling.nfe * len(method.weights),
                    samples=settings.eval.samples,
                    risk=risk[method.name],
                    features=name,
                    **_compared(scores[method.name][name], scores["teacher"][name]),
                    fd_floor=floors[name],
                    **self._yardstick(name),
                )
                for name in self.inputs.features
                for method in self.methods
            ]
        return rows

    @cached_property
    def floors(self) -> list[Floor]:
        """As many real training images as there are samples, against the same reference."""
        samples = self.settings.eval.samples
        images = self._real(min(samples, len(self.inputs.splits.train)))

        def floor(name: str) -> Floor:
            features = self.judge.reference(name, images).features
            reference = self._reference(name)
            scores = ranks.first(lambda: reference.scores(features, self.settings.eval.kid_subsets))
            return Floor(features=name, samples=samples, images=len(images), **scores, **self._yardstick(name))

        return [
            self.directory.stage(
                f"floors/{digest([name, samples, self._yardstick(name)])}", Floor, partial(floor, name)
            )
            for name in self.inputs.features
        ]

    def warnings(self) -> list[str]:
        samples, found = self.settings.eval.samples, []
        for floor in self.floors:
            name = floor.features
            if warning := bias_warning(samples, *self._reference(name).features.shape):
                found.append(f"{name}: {warning}")
            if floor.images < samples:
                found.append(f"The floor for {samples} samples has only the {floor.images} training images.")
            if name == "inception" and not floor.is_fid:
                found.append("eval.inception_weights is not the FID weights file, so these scores are no FID.")
        return found

    def previews(self, sampling: Sampling) -> dict[str, Tensor]:
        """Each method's first images, from the same noise, then some real ones."""
        shown = {m.name: torch.load(self._preview_file(m, sampling), weights_only=True) for m in self.methods}
        return shown | {"real": self._real(len(shown["teacher"])).read()[0]}

    def _real(self, count: int) -> Images:
        """Training images with the labels of as many samples: chance in the labels alone would raise FD."""
        train, labels = self.inputs.splits.train, self.draws.noise("test", count, Sampling(1)).labels
        return train[:count] if labels is None else train.like(labels)

    def _reference(self, name: str) -> Reference:
        return self.judge.reference(name, self._reference_images)

    def _yardstick(self, name: str) -> dict[str, Any]:
        extractor = self.judge.extractors[name]
        return {
            "reference": len(self._reference_images),
            "features_digest": extractor.digest,
            "is_fid": extractor.is_fid,
        }

    def _risks(self) -> dict[str, float]:
        shared = {name: Remembered(network) for name, network in self.stored.items()}
        fields = {method.name: Combination(method.weights, shared) for method in self.methods}
        return risks(fields, self.draws.interpolants("test", self.settings.mixing.points))

    def _preview_file(self, method: Method, sampling: Sampling) -> Path:
        return self.directory.stage_file(f"previews/{digest([method.weights, _key(sampling)])}", "pt")

    def _scores(self, method: Method, sampling: Sampling) -> dict[str, _Measured]:
        """By features. One pass of sampling serves all the extractors that lack a score."""
        settings = self.settings.eval
        stages = {
            name: f"scores/{digest([method.weights, _key(sampling), settings.samples, name, self._yardstick(name)])}"
            for name in self.inputs.features
        }
        missing = [name for name, stage in stages.items() if not self.directory.has(self.directory.stage_file(stage))]
        draw = self.draws.noise("test", settings.samples, sampling)
        # An adaptive sampler would take rounding for error.
        speed = EXACT if sampling.adaptive else self.networks.speed(settings.samples * sampling.calls)

        @cache
        def generated() -> Generated:
            log.info("Sampling %s: %d images at %s", method.name, settings.samples, sampling)
            field = Combination(method.weights, {name: network.at(speed) for name, network in self.stored.items()})
            made = self.judge.generate(field, draw, missing)
            if not self.directory.has(preview := self._preview_file(method, sampling)):
                ranks.first(lambda: atomic.write_tensors(preview, made.preview))
            return made

        def score(name: str) -> _Measured:
            made, reference = generated(), self._reference(name)
            return ranks.first(
                lambda: _Measured(
                    **reference.scores(made.features[name], settings.kid_subsets),
                    accuracy=made.accuracy,
                    confidence=made.confidence,
                    dtype=speed.precision,
                    network_calls=made.calls,
                    influence=reference.influence(made.features[name], draw.labels).tolist(),
                )
            )

        return {name: self.directory.stage(stage, _Measured, partial(score, name)) for name, stage in stages.items()}


def _key(sampling: Sampling) -> object:
    """Plain Euler steps go by their number, as in format version 1."""
    return sampling.nfe if sampling == Sampling(sampling.nfe) else astuple(sampling)


def _compared(own: _Measured, teacher: _Measured) -> dict[str, Any]:
    """A stored score, with its influence values turned into standard errors."""
    psi, teacher_psi = (torch.tensor(score.influence, dtype=torch.float64) for score in (own, teacher))
    return {
        **own.model_dump(exclude={"influence", "network_calls"}),
        "fd_stderr": standard_error(psi),
        "fd_change": own.fd - teacher.fd,
        "fd_change_stderr": standard_error(psi - teacher_psi),
    }
