"""`find_head` finds a network's last linear layer, if the output is only a rearrangement of that layer's."""

import pytest
import torch

from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.head import find_head


class LastLayerNet(torch.nn.Module):
    """A network of one layer, with a function before it and one after it."""

    def __init__(self, layer, before=lambda x: x, after=lambda x: x):
        super().__init__()
        self.layer, self.before, self.after = layer, before, after

    def forward(self, x, t):
        return self.after(self.layer(self.before(x)))


def patchify(x):
    """Cut images into tokens of 2 × 2 pixels."""
    return torch.nn.functional.pixel_unshuffle(x, 2).flatten(2).mT


def unpatchify(tokens):
    """Put 16 tokens back together as an 8 × 8 image, and keep its first two channels."""
    return torch.nn.functional.pixel_shuffle(tokens.mT.unflatten(2, (4, 4)), 2)[:, :2]


@pytest.mark.parametrize(
    "module",
    [
        LastLayerNet(torch.nn.Conv2d(2, 2, 3, padding="same", padding_mode="reflect", bias=False)),
        LastLayerNet(torch.nn.Conv2d(2, 4, 3, padding=2), after=lambda y: y[:, :2, 1:-1, 1:-1]),
        LastLayerNet(torch.nn.ConvTranspose2d(2, 2, 4, 2, 1), before=lambda x: x[..., ::2, ::2]),
        LastLayerNet(torch.nn.Linear(8, 16), patchify, unpatchify),
    ],
)
def test_a_last_layer_is_found_whatever_rearranges_its_output(module):
    network, x = as_network(module), torch.randn(3, 2, 8, 8)
    head = find_head(network, (2, 8, 8))
    new = torch.randn_like(head.get_coefficients(network))
    output = head.with_coefficients(network, new)(x, torch.zeros(3), None)
    torch.testing.assert_close(
        head.to_targets(output), head.to_features(network, module.before(x)) @ new, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("after", [torch.tanh, torch.relu, lambda y: 2 * y])
def test_a_layer_whose_output_is_transformed_is_not_a_head(after):
    assert find_head(as_network(LastLayerNet(torch.nn.Conv2d(2, 2, 1), after=after)), (2, 8, 8)) is None
