"""A feature extractor made of the teacher's hidden layers: the features named "own".

It needs no other network, so it works offline, and for what is no picture.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.space import Space
from rfdistill.evaluation.vectors import shrink
from rfdistill.flow.conditions import drop_condition
from rfdistill.models.head import is_linear_layer
from rfdistill.models.network import Network
from rfdistill.models.trainability import with_input_gradients
from rfdistill.runtime.hardware import full_precision
from rfdistill.stages.moments import fit_components

_TIME = 0.9  # late enough for the network to see detail, and early enough for it to look at the whole
_MAX_CHANNELS = 1024  # roughly, from layers spread over the network's depth
_MIN_LAYERS = 4  # a network with too many channels for that many gives every n-th channel of `_WIDE_LAYERS`
_WIDE_LAYERS = 8
_THUMBNAIL_SIZE = 8
_MAX_COMPONENTS = 256
# FD weighs a direction by its variance, so that texture hardly counts; whitened fully, noise counts most.
_WHITENING = 0.5


@dataclass(frozen=True, eq=False)
class LayerStatistics:
    """Maps images to a vector of statistics of the activations in some `layers` of the frozen `network`.

    They are each channel's mean, standard deviation and roughness, and the image's thumbnail and roughness. Of a
    layer with more than `max_channels`, evenly spaced ones are taken.
    """

    network: Network
    space: Space
    layers: list[str]
    max_channels: int | None = None

    @classmethod
    def from_teacher(cls, teacher: Network, space: Space, shape: tuple[int, ...]) -> "LayerStatistics":
        """Choose convolutions and linear layers that see the image, evenly spread over the `teacher`'s depth."""
        network = teacher.in_float32()
        all_layers = [
            name
            for name, layer in network.module.named_modules()
            if is_linear_layer(layer) or isinstance(layer, nn.Conv1d)
        ]
        with torch.enable_grad():
            probe = torch.zeros(2, *shape, device=network.device, requires_grad=True)
            outputs = cls(network, space, all_layers)._capture_outputs(probe)
        # Only outputs that depend on the image have a gradient. The others hold the time or the label.
        widths = {name: output.shape[1] for name, output in outputs.items() if output.requires_grad}
        stride = math.ceil(sum(widths.values()) / _MAX_CHANNELS)
        names, network = list(widths), with_input_gradients(network, shape)
        if len(names[:: max(1, stride)]) >= min(_MIN_LAYERS, len(names)):
            return cls(network, space, names[:: max(1, stride)])
        spaced = dict.fromkeys(names[(2 * part + 1) * len(names) // (2 * _WIDE_LAYERS)] for part in range(_WIDE_LAYERS))
        return cls(network, space, list(spaced), _MAX_CHANNELS // len(spaced))

    def describe_layers(self) -> str:
        """Name the layers for the terminal: all of a few, or else their number, the first and the last."""
        names = self.layers
        return ", ".join(names) if len(names) <= _WIDE_LAYERS else f"{len(names)} layers, {names[0]} to {names[-1]}"

    def __call__(self, x: Tensor) -> list[Tensor]:
        """Return all statistics of the images `x`, as the rows `[B, D]` of one feature space."""
        return [torch.cat(self.compute_groups(x), 1)]

    def fit_components(self, batches: Iterable[Tensor]) -> list[dict[str, Tensor]]:
        """Return partly whitened principal components of the statistics of the real points in `batches`."""
        groups_by_batch = [[group.cpu() for group in self.compute_groups(x)] for x in batches]
        groups = [torch.cat(pieces) for pieces in zip(*groups_by_batch, strict=True)]
        del groups_by_batch  # a second copy of all the statistics
        return [fit_components(groups, min(_MAX_COMPONENTS, len(groups[0]) // 4), _WHITENING)]

    def compute_groups(self, x: Tensor) -> list[Tensor]:
        """Return the statistics of the images `x` in groups `[B, D_i]`: one for each layer and kind of statistic."""
        x = self.space.clamp(x)
        thumbnail = shrink(x)
        if x.ndim == 4:
            thumbnail = adaptive_avg_pool2d(x, [min(side, _THUMBNAIL_SIZE) for side in x.shape[2:]])  # type: ignore[arg-type]
        groups = [thumbnail.flatten(1), *_measure_roughness(x)]
        for output in self._capture_outputs(x).values():
            values = output.flatten(2)
            groups.append(values.mean(2))
            if values.shape[2] > 1:
                groups.append((values.var(2) + 1e-8).sqrt())
            groups += _measure_roughness(output)
        return groups

    def _capture_outputs(self, x: Tensor) -> dict[str, Tensor]:
        """Run the network on the images `x` at a fixed late time, and return the output of each of `layers`.

        That is `[B, channels, H, W]` for a convolution, and `[B, channels, tokens]` for a linear layer.
        """
        outputs: dict[str, Tensor] = {}

        def record_output(name: str, is_convolution: bool, layer: nn.Module, inputs: Any, output: Tensor) -> None:
            """Keep a layer's output, channels first, if it has one row for each image. This is a forward hook."""
            if len(output) == len(x):
                channels_first = output if is_convolution else output.reshape(len(x), -1, output.shape[-1]).mT
                channels_first = channels_first[
                    :, :: math.ceil(channels_first.shape[1] / (self.max_channels or math.inf)) or 1
                ]
                outputs[name] = channels_first.float().clone()  # a copy, since some networks go on in place

        # One condition for every image, or the features would give the conditions away.
        labels = self.network.make_stand_in(x)
        labels = drop_condition(labels) if self.network.has_null_class else labels
        # A block that its owner has compiled would skip the hooks.
        with ExitStack() as hooks, full_precision(), torch.compiler.set_stance("force_eager"):
            for name in self.layers:
                layer = self.network.module.get_submodule(name)
                is_convolution = cast(Tensor, layer.weight).ndim > 2
                hooks.enter_context(layer.register_forward_hook(partial(record_output, name, is_convolution)))
            self.network(_TIME * x, x.new_full((len(x),), _TIME), labels)
        return outputs


def _measure_roughness(image: Tensor) -> list[Tensor]:
    """Return the log of the mean absolute difference between neighbouring pixels, `[B, C]` for each spatial axis.

    The list is empty unless `image` is `[B, C, H, W]`. The logarithm stresses smooth regions, where a little noise
    shows.
    """
    axes = [axis for axis in (2, 3) if image.ndim == 4 and image.shape[axis] > 1]
    return [(image.diff(dim=axis).abs().mean((2, 3)) + 1e-3).log() for axis in axes]
