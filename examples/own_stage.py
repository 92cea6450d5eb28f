"""A stage of your own, which trains on the energy score, and features of your own for matching.

rfdistill improve … "improve.stages=[{_target_:rfdistill.stages.Paths},{_target_:'examples/own_stage.py:Energy'}]"
rfdistill improve … "improve.features=['examples/own_stage.py:differences']"
"""

import torch

from rfdistill.stages import Stage


class Energy(Stage):
    """Pulls two samples for each condition towards its real example, and pushes them apart from each other."""

    optimizer = "muon"

    def __init__(self, repulsion=0.5):
        super().__init__()
        self.repulsion = repulsion

    def loss(self, model, batch):
        a, b = (model.sample(noise, batch.labels).flatten(1) for noise in (batch.noise, torch.randn_like(batch.x)))
        y = batch.real.flatten(1)
        return (((a - y).norm(dim=1) + (b - y).norm(dim=1)) / 2 - self.repulsion * (a - b).norm(dim=1)).mean()


def differences(samples):
    """Return the samples' values with the differences between neighbours, in which roughness shows."""
    return torch.cat([samples.flatten(1), samples.diff(dim=1).flatten(1)], 1)
