"""What training assumes of a user's network is tested first, and what can be supported is."""

import threading

import pytest
import torch
from support.habits import Recompute
from torch import nn

from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.models.copying import copy_module
from rfdistill.models.detect.lookups import watch_lookups
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.trainability import check_trainable
from rfdistill.stages.teacher_features import LayerStatistics

SHAPE = (1, 4, 4)


class TwoLayers(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Conv2d(1, 3, 1), nn.Conv2d(3, 1, 1)

    def forward(self, x, t):
        return self.last(self.first(x).tanh())


class Recomputing(TwoLayers):
    def forward(self, x, t):
        return self.last(Recompute.apply(self.middle, self.first(x), *self.middle.parameters()))


class WithoutGradients(TwoLayers):
    @torch.no_grad()
    def forward(self, x, t):
        return super().forward(x, t)


class DetachingImage(TwoLayers):
    def forward(self, x, t):
        return super().forward(x.detach(), t)


class HoldingSelf(TwoLayers):
    def __init__(self):
        super().__init__()
        self.head = lambda hidden: self.last(hidden)

    def forward(self, x, t):
        return self.head(self.first(x))


class WithExtraState(TwoLayers):
    def get_extra_state(self):
        return self.first

    def set_extra_state(self, state):
        pass


@pytest.mark.parametrize(
    ("module_class", "message"),
    [
        (WithoutGradients, "no gradient reaches its weights(?s:.*)def call"),
        (DetachingImage, r"improve\.corrections=\[paths\]"),
        (HoldingSelf, "still uses the original's weights"),
        (WithExtraState, "cannot be saved"),
    ],
)
def test_a_network_that_cannot_be_trained_is_refused_with_the_cause(module_class, message):
    with pytest.raises(UserError, match=message):
        check_trainable(as_network(module_class()).freeze(), SHAPE, through_input=True)


def test_features_of_a_frozen_network_that_recomputes_have_the_plain_networks_gradient():
    recomputing, x = Recomputing(), torch.randn(2, *SHAPE).tanh()
    recomputing.middle = nn.Conv2d(3, 3, 1)
    statistics = LayerStatistics.from_teacher(as_network(recomputing).freeze(), PixelRange(), SHAPE)
    plain = copy_module(recomputing)
    plain.forward = lambda x, t: plain.last(plain.middle(plain.first(x)))
    expected = LayerStatistics(as_network(plain), PixelRange(), statistics.layers)
    gradients = [torch.autograd.grad(f(x.requires_grad_())[0].sum(), x)[0] for f in (statistics, expected)]
    assert "last" in statistics.layers and not recomputing.first.weight.requires_grad
    torch.testing.assert_close(*gradients)


@pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")
def test_a_copy_has_weights_of_its_own_despite_weight_norm_and_a_lock():
    module, x = TwoLayers(), torch.randn(2, *SHAPE)
    module.first, module.lock = nn.utils.weight_norm(module.first), threading.Lock()
    before, copy = module(x, None), copy_module(module)
    assert copy(x, None).equal(before) and copy.lock is module.lock
    nn.init.zeros_(copy.first.weight_g)
    assert module(x, None).equal(before) and not copy(x, None).equal(before)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda index: nn.Embedding(3, 2)(index),
        lambda index: torch.zeros(3)[index, None],
        lambda index: torch.zeros(3).gather(0, index),
        lambda index: nn.functional.one_hot(index, 3),
    ],
)
def test_an_index_out_of_range_is_caught_before_it_reaches_the_device(look_up):
    with watch_lookups():
        look_up(torch.tensor([2]))
        with pytest.raises(IndexError, match="index 3 is out of range for a table of 3"):
            look_up(torch.tensor([3]))
