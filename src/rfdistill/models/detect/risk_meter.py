"""Measuring a network's risk on a few real images, under any convention. All conventions see the same noise."""

import logging
import time
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space
from rfdistill.errors import describe_user_error
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import Convention
from rfdistill.models.detect.lookups import watch_lookups
from rfdistill.models.detect.signature import CallCandidate
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision

log = logging.getLogger(__name__)

SAMPLES = "the samples"  # names them beside the conditions

_BATCH = 32
_PROGRESS_SECONDS = 10.0
_STANDARD_ERRORS = 3.0


def make_space(convention: Convention, vae: Autoencoder | None) -> Space:
    """Return the space in which a flow with this convention runs: its pixel range, or the scaled autoencoder."""
    if vae is None:
        return convention.pixels
    return replace(vae, pixels=convention.pixels, scale=convention.latent_scale or vae.scale)


def is_clearly_lower(risks: Tensor, other_risks: Tensor, margin: float) -> bool:
    """Say whether per-image `risks` are below `other_risks` by the share `margin`, and beyond chance."""
    if not other_risks.isfinite().all():
        return bool(risks.isfinite().all())
    log_ratio = (
        other_risks / risks
    ).log()  # a wrong reading's errors have a heavy tail, which would swamp their spread
    beyond_chance = log_ratio.mean() > _STANDARD_ERRORS * log_ratio.std() / len(log_ratio) ** 0.5
    return bool(beyond_chance and risks.mean() < (1 - margin) * other_risks.mean())


@dataclass
class _Tally:
    """Counts the network calls of a measurement, prints that now and then, and keeps the last error of the network."""

    calls: int = 0
    last_error: str | None = None
    printed_at: float = field(default_factory=time.monotonic)

    def add(self, calls: int) -> None:
        """Count `calls` more, and print the total if the last report is some seconds old."""
        self.calls += calls
        if time.monotonic() - self.printed_at > _PROGRESS_SECONDS:
            log.info("  still measuring, after %s network calls", f"{self.calls:,}")
            self.printed_at = time.monotonic()


@dataclass
class RiskMeter:
    """Measures a network's risk on a fixed set of real `images`, under whichever convention is being tried.

    Where the network raises an error, its output counts as NaN and its risk as infinite. `stand_in_labels` replace
    the images' own, and `values` the conditions or `SAMPLES` that they name. Derived meters share the `tally`.
    """

    network: Network
    images: ImageSet
    vae: Autoencoder | None = None
    noise_key: str = "check"
    stand_in_labels: Condition = None
    values: dict[str, Tensor] = field(default_factory=dict)
    tally: _Tally = field(default_factory=_Tally)
    _points: dict[object, Tensor] = field(default_factory=dict)

    @property
    def labels(self) -> Condition:
        """The conditions or labels that the images are measured with, if there are any."""
        if self.images.conditions:
            tensors = self.images.read_conditions().tensors
            return Conditions({name: self.values.get(name, tensor) for name, tensor in tensors.items()})
        return self.images.read()[1] if self.stand_in_labels is None else self.stand_in_labels

    def with_images(self, images: ImageSet) -> "RiskMeter":
        """Return a meter of the same network on other `images`."""
        return RiskMeter(self.network, images, self.vae, tally=self.tally)

    def with_network(self, network: Network) -> "RiskMeter":
        """Return a meter of another `network` on the same images."""
        return replace(self, network=network)

    def with_values(self, values: dict[str, Tensor]) -> "RiskMeter":
        """Return a meter with these `values` in place of the conditions or `SAMPLES` of their names."""
        return replace(self, values=values)

    def with_call(self, call: CallCandidate) -> "RiskMeter":
        """Return a meter whose network is called as `call`, with labels that it can take whatever the data has."""
        labels = self.images.read()[1]
        labels = torch.arange(len(self.images)) % 2 if labels is None else labels
        network = self.network.with_recorded_call(call.spec.to_record())
        return replace(self, network=network, stand_in_labels=labels % call.label_table if call.label_table else labels)

    def spread_times(self, low: float, high: float) -> Tensor:
        """Return a time in [low, high] for each image, such that any first few cover the range evenly too."""
        return low + (high - low) * (torch.arange(len(self.images)) * 0.618034 % 1)

    def encode_images(self, convention: Convention) -> Tensor:
        """Return the images as the points that a network with this `convention` sees."""
        if SAMPLES in self.values:
            return self.values[SAMPLES]
        key = convention.pixels, convention.latent_scale
        if key not in self._points:
            self._points[key] = make_space(convention, self.vae).encode(self.images.read()[0])
        return self._points[key]

    def measure_class_means(self, train: ImageSet, convention: Convention, classes: int, per_class: int) -> Tensor:
        """Return the mean point of `per_class` images of each class in `train`. They are encoded only once."""
        key = convention.pixels, convention.latent_scale, "class means"
        if key not in self._points:
            space, chosen = (
                make_space(convention, self.vae),
                train.match_labels(torch.arange(classes).repeat_interleave(per_class)),
            )
            self._points[key] = torch.stack([space.encode(pixels).mean(0) for pixels in chosen.iter_batches(per_class)])
        return self._points[key]

    def make_batch(self, convention: Convention, t: Tensor, labels: Condition) -> Interpolant:
        """Return interpolants of the first `len(t)` images at the times `t`, with fixed noise."""
        x1 = self.encode_images(convention)[: len(t)]
        x0 = keys.draw_noise((self.noise_key,), range(len(t)), x1.shape[1:])
        return Interpolant.from_endpoints(x0, x1, t, None if labels is None else labels[: len(t)])

    @torch.no_grad()
    def predict_raw(self, convention: Convention, batch: Interpolant) -> Tensor:
        """Return the module's own output for `batch` under `convention`, in float32 on the CPU."""
        network = self.network.in_float32().with_convention(convention)
        parts = (part.to(network.device) for part in batch.split(-(-len(batch.x) // _BATCH)))
        try:
            with full_precision(), nullcontext() if network.adapter.is_builtin else watch_lookups():
                output = torch.cat([network.raw_output(part.x, part.t, part.labels).cpu() for part in parts])
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a user's code can refuse a time or a label in any way
            self.tally.last_error, output = describe_user_error(error), torch.full_like(batch.x, torch.nan)
        self.tally.add(len(batch.x))
        return output

    def predict_as_given(self, convention: Convention, batch: Interpolant) -> Tensor:
        """Return the module's own output for a `batch` whose points and times are already its own."""
        return self.predict_raw(
            Convention(time_scale=1, null_class=convention.null_class, pixels=convention.pixels), batch
        )

    def predict_velocity(self, convention: Convention, batch: Interpolant) -> Tensor:
        """Return the velocity that the network predicts for `batch` under `convention`."""
        return convention.to_velocity(self.predict_raw(convention, batch), batch.x, batch.t)

    def measure_risks(self, convention: Convention, t: Tensor, labels: Condition) -> Tensor:
        """Return each image's risk at its time in `t`, when the network is given `labels`."""
        batch = self.make_batch(convention, t, labels)
        return squared_errors(self.predict_velocity(convention, batch), batch)

    def measure_relative_risks(self, convention: Convention, t: Tensor) -> Tensor:
        """Return each image's risk over that of no velocity at all, which can be compared between pixel ranges."""
        return self.measure_risks(convention, t, self.labels) / self.measure_zero_field_risk(convention, t)

    def measure_zero_field_risk(self, convention: Convention, t: Tensor) -> Tensor:
        """Return the mean risk of no velocity at all, at the times `t`. The network is not called."""
        return self.make_batch(convention, t, None).u.square().mean()


def squared_errors(velocity: Tensor, batch: Interpolant) -> Tensor:
    """Return each row's mean squared error against the true velocity. NaN counts as infinite."""
    return (velocity - batch.u).double().square().flatten(1).mean(1).nan_to_num(torch.inf, torch.inf)
