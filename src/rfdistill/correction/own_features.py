"""An image's features in the teacher's own hidden layers.

They need no other network, so they exist for latents and for unusual images, and every judge stays unseen.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.space import Space
from rfdistill.evaluation.frechet import gram_matrix
from rfdistill.models.head import is_linear_layer
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision

OWN_FEATURES = "own"

_TIME = 0.9  # late enough for the network to see detail, and early enough for it to look at the whole
_CHANNELS = 1024  # at most, from layers spread over the network's depth
_THUMBNAIL = 8
_COMPONENTS = 256
_FLOOR = 0.05
# FD weighs a direction by its variance, so that texture hardly counts; whitened fully, noise counts most.
_WHITENING = 0.5


@dataclass(frozen=True, eq=False)
class LayerStatistics:
    """Each channel's mean, deviation and roughness in some layers of the frozen `network`, and a thumbnail."""

    network: Network
    space: Space
    layers: list[str]

    @classmethod
    def from_teacher(cls, teacher: Network, space: Space, shape: tuple[int, ...]) -> "LayerStatistics":
        network = teacher.in_float32()
        every = cls(network, space, [name for name, layer in network.module.named_modules() if is_linear_layer(layer)])
        with torch.enable_grad():
            outputs = every._outputs(torch.zeros(2, *shape, device=network.device, requires_grad=True))
        # Those that see the image. The others hold the time or the label.
        widths = {name: output.shape[1] for name, output in outputs.items() if output.requires_grad}
        stride = -(-sum(widths.values()) // _CHANNELS)
        return cls(network, space, list(widths)[:: max(1, stride)])

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat(self.compute_groups(x), 1)

    def compute_groups(self, x: Tensor) -> list[Tensor]:
        x = self.space.clamp(x)
        parts = [adaptive_avg_pool2d(x, [min(side, _THUMBNAIL) for side in x.shape[2:]]).flatten(1)]  # type: ignore[arg-type]
        parts += _roughness(x)
        for output in self._outputs(x).values():
            values = output.flatten(2)
            parts += [
                values.mean(2),
                *([(values.var(2) + 1e-8).sqrt()] if values.shape[2] > 1 else []),
                *_roughness(output),
            ]
        return parts

    def _outputs(self, x: Tensor) -> dict[str, Tensor]:
        """`[B, channels, H, W]` for each convolution, and `[B, channels, tokens]` for each linear layer."""
        outputs: dict[str, Tensor] = {}

        def keep(name: str, convolves: bool, output: Tensor) -> None:
            if len(output) == len(x):  # a copy, since some networks go on in place
                shaped = output if convolves else output.reshape(len(x), -1, output.shape[-1]).mT
                outputs[name] = shaped.float().clone()

        # One label for every image, or the features would give the labels away.
        labels = None if self.network.has_null_class else x.new_zeros(len(x), dtype=torch.long)
        with ExitStack() as hooks, full_precision():
            for name in self.layers:
                layer = self.network.module.get_submodule(name)
                convolves = layer.get_parameter("weight").ndim == 4
                hooks.enter_context(
                    layer.register_forward_hook(lambda _, __, out, n=name, c=convolves: keep(n, c, out))
                )
            self.network(_TIME * x, x.new_full((len(x),), _TIME), labels)
        return outputs


def _roughness(image: Tensor) -> list[Tensor]:
    """Along each side. In logarithms, since it is in smooth regions that a little noise shows."""
    sides = [side for side in (2, 3) if image.ndim == 4 and image.shape[side] > 1]
    return [(image.diff(dim=side).abs().mean((2, 3)) + 1e-3).log() for side in sides]


@dataclass(frozen=True, eq=False)
class OwnFeatures:
    """The principal components of `statistics`. Over real images they have mean 0, and the diagonal `variances`."""

    statistics: LayerStatistics
    centre: Tensor
    projection: Tensor
    variances: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            return (self.statistics(x) - self.centre) @ self.projection


@torch.no_grad()
def fit_principal_components(statistics: LayerStatistics, batches: Iterable[Tensor]) -> dict[str, Tensor]:
    """The tensors of `OwnFeatures`, from real points."""
    parts = [
        torch.cat(batch)
        for batch in zip(*([part.cpu() for part in statistics.compute_groups(x)] for x in batches), strict=True)
    ]
    rows, variances = torch.cat(parts, 1), [part.var(0) for part in parts]
    # What hardly varies over real images, beside the rest of its layer, would otherwise be blown up.
    centre, scale = rows.mean(0), torch.cat([own + _FLOOR * own.mean() + 1e-12 for own in variances]).rsqrt()
    standard = (rows - centre) * scale / (len(rows) - 1) ** 0.5
    few = len(rows) < rows.shape[1]
    values, vectors = torch.linalg.eigh(gram_matrix(standard if few else standard.T).double())
    count = max(1, min(_COMPONENTS, len(rows) // 4, int((values > 1e-5 * values[-1]).sum())))
    values, vectors = values[-count:], vectors[:, -count:]
    vectors = standard.T.double() @ vectors / values.sqrt() if few else vectors
    variances = values ** (1 - _WHITENING)
    variances = variances / variances.mean()
    projection = scale[:, None] * (vectors * (variances / values).sqrt()).float()
    return {"centre": centre, "projection": projection, "variances": variances}
