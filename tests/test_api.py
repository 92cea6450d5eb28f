"""`rfdistill.improve` works on a network in memory, as in a notebook."""

import copy

import pytest
import torch
from support import user_networks
from support.builders import DIGIT_IMAGES, DIGIT_LABELS, DIGIT_POINTS, build_seeded

import rfdistill
from rfdistill.errors import UserError


def test_improve_returns_a_better_copy_and_leaves_the_network_and_the_rng_unchanged(capsys):
    network = build_seeded(user_networks.TimeFirstMlp)
    user_networks.train_flow(network, lambda module, x, t, y: module(t, x, y), DIGIT_POINTS, DIGIT_LABELS, steps=250)
    network.train()
    before, state = copy.deepcopy(network.state_dict()), torch.get_rng_state()
    sizes = {"samples": 100, "features": ["classifier"], "classifier_steps": 60, "kid_subsets": 1}
    dataset = torch.utils.data.TensorDataset(DIGIT_IMAGES, DIGIT_LABELS)
    result = rfdistill.improve(
        network, dataset, nfe=2, prediction="velocity", budget=40_000, control=False, curve=[], eval=sizes
    )
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    assert network.training and torch.get_rng_state().equal(state) and "teacher.call=[t,x,y]" in capsys.readouterr().err
    assert result.accepted
    assert result.sampling == result.model.sampling and result.sample(3, labels=[7]).shape == (3, 1, 8, 8)
    assert type(result.network) is user_networks.TimeFirstMlp
    assert not result.network.last.bias.equal(network.last.bias)
    assert [row["method"] for row in result.rows] == ["original", "teacher", "best_sampler", "improved"]
    assert result.verdict.startswith(f"Against the original: {result.outcome.replace('_', ' ')}.")
    assert result.network.frequencies.equal(network.frequencies)  # these do not require gradients
    with pytest.raises(UserError, match=r"eval=\{'features': …\} or improve="):
        rfdistill.improve(network, DIGIT_IMAGES, DIGIT_LABELS, features="classifier")
