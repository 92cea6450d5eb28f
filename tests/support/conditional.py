"""A small flow with conditions and no images, as a user would write it: points on either side of a given centre."""

from functools import cache

import numpy as np
import torch
from torch import nn


class PointFlow(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 4))

    def forward(self, x, t, centre, gap):
        return super().forward(torch.cat([x, t[:, None], centre, gap[:, None]], 1))


def draw_points(count, seed=0):
    """Return points [count, 4], and their conditions."""
    generator = torch.Generator().manual_seed(seed)
    centre, gap = torch.randn(count, 2, generator=generator), 0.5 + torch.rand(count, generator=generator)
    side = torch.randn(count, 1, generator=generator).sign()
    points = centre.repeat(1, 2) + side * gap[:, None] + 0.1 * torch.randn(count, 4, generator=generator)
    return points, {"centre": centre, "gap": gap}


@cache
def train_point_flow():
    """Train a `PointFlow` by a plain loop, with zeros for no condition."""
    torch.manual_seed(0)
    network = PointFlow()
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    for step in range(600):
        x1, conditions = draw_points(128, seed=step + 1)
        for rows in conditions.values():
            rows[:12] = 0
        x0, t = torch.randn_like(x1), torch.rand(128)
        loss = (network(torch.lerp(x0, x1, t[:, None]), t, **conditions) - (x1 - x0)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return network


def write_point_flow(folder):
    """Write the trained flow and its data into `folder`, and return the overrides that name them."""
    points, conditions = draw_points(3000)
    np.savez(folder / "points.npz", point=points, middle=conditions["centre"], gap=conditions["gap"])
    torch.save(train_point_flow().state_dict(), folder / "flow.pt")
    return [
        f"teacher.path={folder}/flow.pt",
        f"teacher.network={__file__}:PointFlow",
        "data=folder",
        f"data.root={folder}/points.npz",
        "data.conditions={centre:middle,gap:gap}",
    ]


def measure_norms(samples):
    """A user's feature function."""
    return torch.stack([samples.norm(dim=1), samples.std(1)], 1)
