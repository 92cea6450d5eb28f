"""The optimizers take the steps that define them."""

import torch
from torch import nn

from rfdistill.training.optimizers import OPTIMIZERS


def take_first_step(name):
    """Step once with the optimizer `name`, on an embedding, a hidden layer and a last layer.

    Return the three updates, and the hidden layer's gradient.
    """
    torch.manual_seed(0)
    layers = nn.ModuleList([nn.Embedding(16, 16), nn.Linear(16, 24, bias=False), nn.Linear(24, 3, bias=False)])
    before = [weight.detach().clone() for weight in layers.parameters()]
    for weight in layers.parameters():
        weight.grad = torch.randn_like(weight) * torch.logspace(-1, 0, weight.shape[1])
    gradient = layers[1].weight.grad.clone()
    OPTIMIZERS[name](layers, 0.01, None, False).step()
    return [old - new.detach() for old, new in zip(before, layers.parameters(), strict=True)], gradient


def test_muon_steps_along_the_polar_factor_in_hidden_layers_and_as_adam_elsewhere():
    (embedding, hidden, last), gradient = take_first_step("muon")
    adam = take_first_step("adam")[0]
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)

    def cosine_to_polar_factor(step):
        return torch.cosine_similarity(step.flatten(), (left @ right).flatten(), 0)

    assert cosine_to_polar_factor(hidden) > 0.97 > cosine_to_polar_factor(adam[1])
    for muon_update, adam_update in ((embedding, adam[0]), (last, adam[2])):
        assert torch.cosine_similarity(muon_update.flatten(), adam_update.flatten(), 0) > 0.999
