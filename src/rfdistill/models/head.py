"""The last layer of a network whose output is linear in that layer's weights, so that ridge regression can refit it.

The layer is found by running the network, so nothing depends on how its layers are named.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision


@dataclass(frozen=True)
class LinearHead:
    """A network's last linear layer or convolution, viewed as a linear regression.

    The layer's output, as rows (pixels or tokens) of channels, is `to_features(input) @ coefficients`. Between it and
    the network's output, the network may fold patches into an image, crop it, or drop channels. So element
    `output_indices[i, j]` of the flattened network output is the layer's channel `channels[j]` in its row
    `used_rows[i]`. `name` is the layer's name in the module.
    """

    name: str
    used_rows: Tensor
    channels: Tensor
    output_indices: Tensor

    def get_layer(self, network: Network) -> nn.Module:
        return network.module.get_submodule(self.name)

    def get_coefficients(self, network: Network) -> Tensor:
        """Return the layer's weights in `network` as a matrix `[features, channels]`, with any bias as the last row."""
        return _coefficient_matrix(self.get_layer(network))[:, self.channels]

    @torch.no_grad()
    def with_coefficients(self, network: Network, coefficients: Tensor) -> Network:
        """Return a copy of `network` whose last layer has `coefficients` `[features, channels]`, the bias last."""
        changed = network.clone()
        layer = self.get_layer(changed)
        weight, bias = _get_weight_and_bias(layer)
        values = coefficients.T.to(weight)
        weight[self.channels] = values[:, : weight[0].numel()].reshape(-1, *weight.shape[1:])
        if bias is not None:
            bias[self.channels] = values[:, -1]
        return changed

    def to_features(self, network: Network, hidden: Tensor) -> Tensor:
        """Turn the layer's input `hidden` into regression features `[B, rows, features]`, a row per pixel or token."""
        return _unfold_input(self.get_layer(network), hidden)[:, self.used_rows]

    def to_targets(self, images: Tensor) -> Tensor:
        """Rearrange a tensor of the network output's shape into regression targets `[B, rows, channels]`."""
        return images.flatten(1)[:, self.output_indices]


@torch.no_grad()
@torch.compiler.set_stance("force_eager")  # a block that its owner has compiled would skip the hooks
def find_head(network: Network, shape: tuple[int, ...]) -> LinearHead | None:
    """Find the last linear layer or convolution of `network`, by running it on an input of `shape`.

    Returns None unless the network's output is just that layer's output, rearranged or cropped.
    """
    network, device = network.in_float32(), network.device
    x = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0)).to(device)
    arguments = x, x.new_full((1,), 0.5), network.make_stand_in(x)
    calls: list[tuple[str, nn.Module, Tensor, Tensor]] = []
    hooks = [
        layer.register_forward_hook(lambda layer, inputs, out, name=name: calls.append((name, layer, inputs[0], out)))
        for name, layer in network.module.named_modules()
        if is_linear_layer(layer) and isinstance(layer.weight, nn.Parameter)  # not one that is computed, or normalised
    ]
    with full_precision():
        output = network.raw_output(*arguments)
    for hook in hooks:
        hook.remove()
    if not calls or [call[0] for call in calls].count(calls[-1][0]) > 1:
        return None
    name, layer, hidden, layer_output = calls[-1]

    # Replace each element of the layer's output with its index: the network's output then shows where each one goes.
    indices = torch.arange(layer_output.numel(), device=device, dtype=layer_output.dtype)
    weight, _ = _get_weight_and_bias(layer)
    num_channels = len(weight)
    if weight.ndim == 2:
        indexed_output = indices.reshape(layer_output.shape)
    else:
        indexed_output = _to_channels_first(indices, layer_output)
    with layer.register_forward_hook(lambda *_: indexed_output.clone()):
        sources = network.raw_output(*arguments).flatten()
    if not torch.isin(sources, indices).all() or len(sources.unique()) < len(sources):
        return None
    used_rows = (sources.long() // num_channels).unique()
    used_channels = (sources.long() % num_channels).unique()
    if len(used_rows) * len(used_channels) != len(sources):
        return None
    output_indices = sources.argsort().reshape(len(used_rows), len(used_channels))
    head = LinearHead(name, used_rows, used_channels, output_indices)
    rows = _unfold_input(layer, hidden)
    if rows.shape[1] * num_channels != layer_output.numel():
        return None
    rebuilt = rows[:, used_rows].double() @ head.get_coefficients(network).double()
    return head if torch.allclose(rebuilt, head.to_targets(output).double(), atol=1e-3, rtol=1e-3) else None


def _to_channels_first(indices: Tensor, like: Tensor) -> Tensor:
    """Reshape flat `indices`, in which the channel varies fastest, to the shape `[1, C, H, W]` of `like`."""
    return indices.reshape(1, *like.shape[2:], like.shape[1]).movedim(-1, 1).contiguous()


def is_linear_layer(layer: nn.Module) -> bool:
    """Return whether `layer` is a linear layer or an ungrouped 2-D convolution.

    It goes by the weight's shape and not by the class, since many projects write their own `Linear` and `Conv2d`.
    """
    weight = getattr(layer, "weight", None)
    is_dense = not isinstance(layer, nn.Embedding) and getattr(layer, "groups", 1) == 1
    return is_dense and isinstance(weight, Tensor) and weight.ndim in (2, 4)


def _get_weight_and_bias(layer: nn.Module) -> tuple[Tensor, Tensor | None]:
    """Return a view of the layer's weight with the output channel first, and its bias or None."""
    weight = layer.get_parameter("weight")
    return weight.transpose(0, 1) if isinstance(layer, nn.ConvTranspose2d) else weight, getattr(layer, "bias", None)


def _coefficient_matrix(layer: nn.Module) -> Tensor:
    """Return the layer's weights as a matrix `[features, output channels]`, with any bias as the last row."""
    weight, bias = _get_weight_and_bias(layer)
    columns = [weight.flatten(1)]
    if bias is not None:
        columns.append(bias[:, None])
    return torch.cat(columns, dim=1).T.detach()


def _unfold_input(layer: nn.Module, hidden: Tensor) -> Tensor:
    """Return the layer's input as rows `[B, rows, features]`, one for each token or convolution patch.

    If the layer has a bias, the last feature is 1. The rows times `_coefficient_matrix(layer)` are the layer's output.
    """
    weight, bias = _get_weight_and_bias(layer)
    fan_in = weight[0].numel()
    if weight.ndim == 2:
        rows = hidden.reshape(len(hidden), -1, fan_in)
    elif isinstance(layer, nn.Conv2d) and layer.padding_mode == "zeros" and not isinstance(layer.padding, str):
        rows = F.unfold(hidden, layer.kernel_size, layer.dilation, layer.padding, layer.stride).mT
    else:
        # Any other convolution returns its input patches when its kernels are the unit vectors.
        units = torch.eye(fan_in, device=hidden.device).reshape(fan_in, *weight.shape[1:])
        weights = {"weight": units.transpose(0, 1) if isinstance(layer, nn.ConvTranspose2d) else units}
        if bias is not None:
            weights["bias"] = units.new_zeros(fan_in)
        rows = torch.func.functional_call(layer, weights, (hidden,)).flatten(2).mT
    return rows if bias is None else F.pad(rows, (0, 1), value=1.0)
