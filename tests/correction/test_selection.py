"""Of a correction's checkpoints, the last is kept unless an earlier one is clearly better."""

import pytest
import torch

from rfdistill.correction.context import Candidate
from rfdistill.correction.selection import select_checkpoint
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow import keys
from rfdistill.flow.sampling import Sampling


@pytest.mark.parametrize(("fds", "kept"), [([9, 7, 5], 2), ([5, 9, 7], 0), ([9, 5, 7], 1), ([9, 5, 5.05], 2)])
def test_training_on_never_costs_a_clear_gain(fds, kept):
    influences = keys.draw_noise((0,), range(3), (100,))  # a difference has a standard error of about 0.14
    checkpoints = [
        Candidate(str(index), None, Sampling(1), Estimate(fd, influences[index], torch.zeros(2)))
        for index, fd in enumerate(fds)
    ]
    assert select_checkpoint(checkpoints) is checkpoints[kept]
