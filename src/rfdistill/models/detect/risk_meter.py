"""A network's errors on a few real images, under any reading of it. All readings see the same noise."""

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
    if vae is None:
        return convention.pixels
    return replace(vae, pixels=convention.pixels, scale=convention.latent_scale or vae.scale)


def is_clearly_lower(errors: Tensor, others: Tensor, margin: float) -> bool:
    """By the share `margin` of the risk, and beyond the chance in which images were drawn."""
    if not others.isfinite().all():
        return bool(errors.isfinite().all())
    gain = (others / errors).log()  # a wrong reading's errors have a heavy tail, which would swamp their spread
    beyond_chance = gain.mean() > _STANDARD_ERRORS * gain.std() / len(gain) ** 0.5
    return bool(beyond_chance and errors.mean() < (1 - margin) * others.mean())


@dataclass
class RiskMeter:
    network: Network
    images: ImageSet
    vae: Autoencoder | None = None
    _points: dict[object, Tensor] = field(default_factory=dict, init=False)

    @property
    def labels(self) -> Tensor | None:
        return self.images.read()[1]

    def spread_times(self, low: float, high: float) -> Tensor:
        """Spread evenly, in an order that any first few images cover too."""
        return low + (high - low) * (torch.arange(len(self.images)) * 0.618034 % 1)

    def encode_images(self, convention: Convention) -> Tensor:
        key = convention.pixels, convention.latent_scale
        if key not in self._points:
            self._points[key] = make_space(convention, self.vae).encode(self.images.read()[0])
        return self._points[key]

    def make_batch(self, convention: Convention, t: Tensor, labels: Tensor | None) -> Interpolant:
        """Of as many images as there are times."""
        x1 = self.encode_images(convention)[: len(t)]
        x0 = keys.draw_noise(("check",), range(len(t)), x1.shape[1:])
        return Interpolant.from_endpoints(x0, x1, t, None if labels is None else labels[: len(t)])

    @torch.no_grad()
    def predict_raw(self, convention: Convention, batch: Interpolant) -> Tensor:
        network = self.network.in_float32().with_convention(convention)
        parts = (part.to(network.device) for part in batch.split(-(-len(batch.x) // _BATCH)))
        with full_precision():
            return torch.cat([network.raw_output(part.x, part.t, part.labels).cpu() for part in parts])

    def predict_velocity(self, convention: Convention, batch: Interpolant) -> Tensor:
        return convention.to_velocity(self.predict_raw(convention, batch), batch.x, batch.t)

    def measure_risks(self, convention: Convention, t: Tensor, labels: Tensor | None) -> Tensor:
        """Each image's risk."""
        batch = self.make_batch(convention, t, labels)
        return squared_errors(self.predict_velocity(convention, batch), batch)


def squared_errors(velocity: Tensor, batch: Interpolant) -> Tensor:
    return (velocity - batch.u).double().square().flatten(1).mean(1).nan_to_num(torch.inf, torch.inf)
