"""Train sbi's FMPE on two moons, and score a posterior by C2ST. Writes moons.pt and moons.npz.

The task and the score follow sbibm (Lueckmann et al., arXiv 2101.04653). `score [EXPORT]` prints it.
"""

import sys

import numpy as np
import torch
from sbi.neural_nets import posterior_flow_nn
from sbi.utils import BoxUniform
from sbi.utils.metrics import c2st
from timm.optim import Muon
from torch import nn

PRIOR = BoxUniform(-torch.ones(2), torch.ones(2))


def draw_moon(count):
    angle, radius = torch.pi * (torch.rand(count) - 0.5), 0.1 + 0.01 * torch.randn(count)
    return torch.stack([radius * angle.cos() + 0.25, radius * angle.sin()], 1)


def simulate(theta):
    a, b = theta.T
    return draw_moon(len(theta)) + torch.stack([-(a + b).abs(), b - a], 1) / 2**0.5


def draw_posterior(observed, count):
    """Return exact samples, by undoing the simulator."""
    along, across = (draw_moon(50 * count) - observed).T * torch.tensor([[1], [-1]])
    signed = along * (2 * torch.randint(2, along.shape) - 1)
    theta = torch.stack([signed - across, signed + across], 1) / 2**0.5
    return theta[(along > 0) & (theta.abs() < 1).all(1)][:count]


class Posterior(nn.Module):
    """sbi's estimator, whose time runs from the data at 0 to the noise at 1."""

    def __init__(self):
        super().__init__()
        self.estimator = posterior_flow_nn()(theta := PRIOR.sample((10_000,)), simulate(theta))

    def forward(self, x, t, observed):
        return self.estimator.ode_fn(x, observed, t)


def train(steps=4000):
    torch.manual_seed(0)
    model = Posterior()
    optimizer = Muon(model.parameters())
    for step in range(int(steps)):
        optimizer.param_groups[0]["lr"] = 4e-3 * min((step + 1) / 100, 1 - step / int(steps))
        optimizer.zero_grad()
        model.estimator.loss(theta := PRIOR.sample((512,)), simulate(theta)).mean().backward()
        optimizer.step()
    torch.save(model.state_dict(), "moons.pt")
    arrays = {}
    for split, count in {"train": 40_000, "test": 10_000}.items():
        arrays |= {f"theta_{split}": (theta := PRIOR.sample((count,))), f"observed_{split}": simulate(theta)}
    np.savez("moons.npz", **arrays)


def measure(sample):
    """Print the mean C2ST over ten observations, and how often central intervals hold the true parameters."""
    torch.manual_seed(1)
    observed = simulate(theta := PRIOR.sample((1000,)))
    scores = [float(c2st(draw_posterior(x, 1000), sample(x.expand(1000, 2)), n_folds=3)) for x in observed[:10]]
    ranks = (sample(observed.repeat_interleave(50, 0)).view(1000, 50, 2) < theta[:, None]).float().mean(1)
    coverage = {level: round(float(((ranks - 0.5).abs() < level / 2).float().mean()), 3) for level in (0.5, 0.9)}
    print(f"C2ST {np.mean(scores):.3f} ± {np.std(scores) / 3:.3f}, coverage {coverage}")


def score(folder=None, steps=128):
    import rfdistill

    @torch.no_grad()
    def take_euler_steps(observed):
        x = torch.randn(len(observed), 2)
        for step in range(steps):
            x = x - teacher(x, torch.full((len(x),), 1 - step / steps), observed) / steps
        return x

    if folder:
        model = rfdistill.load_model(folder, network=Posterior)
        return measure(lambda x: model.sample(len(x), conditions={"observed": x}, batch_size=10_000))
    (teacher := Posterior()).load_state_dict(torch.load("moons.pt"))
    return measure(take_euler_steps)


if __name__ == "__main__":
    {"train": train, "score": score}[sys.argv[1]](*sys.argv[2:])
