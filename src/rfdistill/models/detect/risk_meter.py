"""Measuring a network's risk on a few real images, under any convention. All conventions see the same noise."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space
from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import Convention
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision

_BATCH = 32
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
class RiskMeter:
    """Measures a network's risk on a fixed set of real `images`, under whichever convention is being tried."""

    network: Network
    images: ImageSet
    vae: Autoencoder | None = None
    _points: dict[object, Tensor] = field(default_factory=dict, init=False)

    @property
    def labels(self) -> Tensor | None:
        """The images' labels, if they have any."""
        return self.images.read()[1]

    def spread_times(self, low: float, high: float) -> Tensor:
        """Return a time in [low, high] for each image, such that any first few cover the range evenly too."""
        return low + (high - low) * (torch.arange(len(self.images)) * 0.618034 % 1)

    def encode_images(self, convention: Convention) -> Tensor:
        """Return the images as the points that a network with this `convention` sees."""
        key = convention.pixels, convention.latent_scale
        if key not in self._points:
            self._points[key] = make_space(convention, self.vae).encode(self.images.read()[0])
        return self._points[key]

    def make_batch(self, convention: Convention, t: Tensor, labels: Tensor | None) -> Interpolant:
        """Return interpolants of the first `len(t)` images at the times `t`, with fixed noise."""
        x1 = self.encode_images(convention)[: len(t)]
        x0 = keys.draw_noise(("check",), range(len(t)), x1.shape[1:])
        return Interpolant.from_endpoints(x0, x1, t, None if labels is None else labels[: len(t)])

    @torch.no_grad()
    def predict_raw(self, convention: Convention, batch: Interpolant) -> Tensor:
        """Return the module's own output for `batch` under `convention`, in float32 on the CPU."""
        network = self.network.in_float32().with_convention(convention)
        parts = (part.to(network.device) for part in batch.split(-(-len(batch.x) // _BATCH)))
        with full_precision():
            return torch.cat([network.raw_output(part.x, part.t, part.labels).cpu() for part in parts])

    def predict_velocity(self, convention: Convention, batch: Interpolant) -> Tensor:
        """Return the velocity that the network predicts for `batch` under `convention`."""
        return convention.to_velocity(self.predict_raw(convention, batch), batch.x, batch.t)

    def measure_risks(self, convention: Convention, t: Tensor, labels: Tensor | None) -> Tensor:
        """Return each image's risk at its time in `t`, when the network is given `labels`."""
        batch = self.make_batch(convention, t, labels)
        return squared_errors(self.predict_velocity(convention, batch), batch)


def squared_errors(velocity: Tensor, batch: Interpolant) -> Tensor:
    """Return each row's mean squared error against the true velocity. NaN counts as infinite."""
    return (velocity - batch.u).double().square().flatten(1).mean(1).nan_to_num(torch.inf, torch.inf)
