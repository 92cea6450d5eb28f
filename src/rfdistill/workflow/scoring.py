"""The rows of results.json: every method at every NFE in every feature space, on test data."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import Images
from rfdistill.evaluation.metrics import Reference, bias_warning, standard_error
from rfdistill.flow.fields import Combination, Remembered
from rfdistill.mixing.moments import risks
from rfdistill.models.unet import UNetField
from rfdistill.report.results import Row
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.formats import digest
from rfdistill.workflow.outcome import Method
from rfdistill.workflow.session import Session

log = logging.getLogger(__name__)

RISKS = "risk"  # the stage that holds each method's test risk


@dataclass
class Scoring:
    """Scores are kept under the weights that made them, so a method that equals another is sampled once."""

    session: Session
    methods: list[Method]
    networks: Mapping[str, UNetField]

    @cached_property
    def _reference_images(self) -> Images:
        return self.session.inputs.splits.test[: self.session.settings.eval.reference]

    def rows(self) -> list[Row]:
        risk = self.session.directory.stage(RISKS, self._risks)
        floors = {floor["features"]: floor["fd"] for floor in self.floors}
        settings, rows = self.session.settings, []
        for nfe in sorted(set(settings.eval.nfe)):
            scores = {method.name: self._scores(method, nfe) for method in self.methods}
            rows += [
                {
                    "method": method.name,
                    "scale": settings.scale,
                    "xi": method.xi,
                    "nfe": nfe,
                    "network_calls": nfe * Combination(method.weights, self.networks).calls,
                    "samples": settings.eval.samples,
                    "risk": risk[method.name],
                    "features": name,
                    **_compared(scores[method.name][name], scores["teacher"][name]),
                    "fd_floor": floors[name],
                    **self._yardstick(name),
                }
                for name in self.session.inputs.features
                for method in self.methods
            ]
        return rows

    @cached_property
    def floors(self) -> list[Row]:
        """As many real training images as there are samples, against the same reference."""
        session, samples = self.session, self.session.settings.eval.samples
        images = self._real(min(samples, len(session.inputs.splits.train)))

        def floor(name: str) -> Row:
            features = session.judge.reference(name, images).features
            reference = self._reference(name)
            scores = ranks.first(lambda: reference.scores(features, session.settings.eval.kid_subsets))
            return {"features": name, "samples": samples, "images": len(images), **scores, **self._yardstick(name)}

        return [
            session.directory.stage(f"floors/{digest([name, samples, self._yardstick(name)])}", partial(floor, name))
            for name in session.inputs.features
        ]

    def warnings(self) -> list[str]:
        samples, found = self.session.settings.eval.samples, []
        for floor in self.floors:
            name = floor["features"]
            if warning := bias_warning(samples, *self._reference(name).features.shape):
                found.append(f"{name}: {warning}")
            if floor["images"] < samples:
                found.append(f"The floor for {samples} samples has only the {floor['images']} training images.")
            if name == "inception" and not floor["is_fid"]:
                found.append("eval.inception_weights is not the FID weights file, so these scores are no FID.")
        return found

    def previews(self, nfe: int) -> dict[str, Tensor]:
        """Each method's first images, from the same noise, then some real ones."""
        shown = {m.name: torch.load(self._preview_file(m, nfe), weights_only=True) for m in self.methods}
        return shown | {"real": self._real(len(shown["teacher"])).read()[0]}

    def _real(self, count: int) -> Images:
        """Training images with the labels of as many samples: chance in the labels alone would raise FD."""
        train, labels = self.session.inputs.splits.train, self.session.draw("test", count, 1).labels
        return train[:count] if labels is None else train.like(labels)

    def _reference(self, name: str) -> Reference:
        return self.session.judge.reference(name, self._reference_images)

    def _yardstick(self, name: str) -> Row:
        extractor = self.session.judge.extractors[name]
        return {
            "reference": len(self._reference_images),
            "features_digest": extractor.digest,
            "is_fid": extractor.is_fid,
        }

    def _risks(self) -> dict[str, float]:
        shared = {name: Remembered(network) for name, network in self.networks.items()}
        fields = {method.name: Combination(method.weights, shared) for method in self.methods}
        return risks(fields, self.session.interpolants("test", self.session.settings.mixing.points))

    def _preview_file(self, method: Method, nfe: int) -> Path:
        return self.session.directory.stage_file(f"previews/{digest([method.weights, nfe])}", "pt")

    def _scores(self, method: Method, nfe: int) -> dict[str, Any]:
        """By features. One pass of sampling serves all the extractors that lack a score."""
        signals.check()
        session, settings = self.session, self.session.settings.eval
        stages = {
            name: f"scores/{digest([method.weights, nfe, settings.samples, name, self._yardstick(name)])}"
            for name in session.inputs.features
        }
        scores = {name: session.directory.recall(stage) for name, stage in stages.items()}
        if missing := [name for name, record in scores.items() if record is None]:
            for name, record in self._sample_and_score(method, nfe, missing):
                scores[name] = session.directory.keep(stages[name], record)
        return scores

    def _sample_and_score(self, method: Method, nfe: int, names: list[str]) -> Iterator[tuple[str, Row]]:
        session, settings = self.session, self.session.settings.eval
        log.info("Sampling %s: %d images at %d steps", method.name, settings.samples, nfe)
        draw, speed = session.draw("test", settings.samples, nfe), session.speed(settings.samples * nfe)
        field = Combination(method.weights, {name: net.at(speed) for name, net in self.networks.items()})
        generated = session.judge.generate(field, draw, names)
        if not session.directory.has(preview := self._preview_file(method, nfe)):
            ranks.first(lambda: atomic.write_tensors(preview, generated.preview))

        def score(reference: Reference, features: Tensor) -> Row:
            return {
                **reference.scores(features, settings.kid_subsets),
                "accuracy": generated.accuracy,
                "confidence": generated.confidence,
                "dtype": speed.precision,
                "influence": reference.influence(features, draw.labels).tolist(),
            }

        for name in names:
            yield name, ranks.first(partial(score, self._reference(name), generated.features[name]))


def _compared(own: Row, teacher: Row) -> Row:
    """A stored score, with its influence values turned into standard errors."""
    psi, teacher_psi = (torch.tensor(score["influence"], dtype=torch.float64) for score in (own, teacher))
    return {
        **{key: value for key, value in own.items() if key != "influence"},
        "fd_stderr": standard_error(psi),
        "fd_change": own["fd"] - teacher["fd"],
        "fd_change_stderr": standard_error(psi - teacher_psi),
    }
