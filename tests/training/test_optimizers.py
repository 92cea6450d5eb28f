import torch
from torch import nn

from rfdistill.training.optimizers import OPTIMIZERS


def first_steps(name):
    """Of a table, a hidden layer and a last layer, with the hidden layer's gradient."""
    torch.manual_seed(0)
    layers = nn.ModuleList([nn.Embedding(16, 16), nn.Linear(16, 24, bias=False), nn.Linear(24, 3, bias=False)])
    before = [weight.detach().clone() for weight in layers.parameters()]
    for weight in layers.parameters():
        weight.grad = torch.randn_like(weight) * torch.logspace(-1, 0, weight.shape[1])
    gradient = layers[1].weight.grad.clone()
    OPTIMIZERS[name](layers, 0.01, None, False).step()
    return [old - new.detach() for old, new in zip(before, layers.parameters(), strict=True)], gradient


def test_muon_steps_along_the_polar_factor_in_hidden_layers_and_as_adam_elsewhere():
    (table, hidden, last), gradient = first_steps("muon")
    adam = first_steps("adam")[0]
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)

    def likeness(step):
        return torch.cosine_similarity(step.flatten(), (left @ right).flatten(), 0)

    assert likeness(hidden) > 0.97 > likeness(adam[1])
    for ours, theirs in ((table, adam[0]), (last, adam[2])):
        assert torch.cosine_similarity(ours.flatten(), theirs.flatten(), 0) > 0.999
