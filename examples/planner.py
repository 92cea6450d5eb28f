"""Train a flow that plans 16 points from a start to a goal, around a disc. Writes planner.npz and planner.pt."""

import sys

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

RADIUS = 0.3  # of the obstacle, which lies at the origin


class Planner(nn.Module):
    def __init__(self, width=256):
        super().__init__()
        self.stem, self.head = nn.Linear(32 + 16 + 4, width), nn.Linear(width, 32)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(3)
        )

    def forward(self, x, t, start, goal):
        angles = t[:, None] * torch.logspace(0, 1.5, 8, device=t.device)
        h = self.stem(torch.cat([x.flatten(1), angles.sin(), angles.cos(), start, goal], 1))
        for block in self.blocks:
            h = h + block(h)
        return self.head(h).view_as(x)


def draw_paths(count):
    """Return paths [count, 16, 2] from left to right, of which 60% pass above the obstacle, and their ends."""
    start, goal = (torch.tensor([side, 0.0]) + 0.6 * (torch.rand(count, 2) - 0.5) for side in (-1.2, 1.2))
    along = torch.linspace(0, 1, 16)
    paths = torch.lerp(start[:, None], goal[:, None], along[:, None])
    height = torch.where(torch.rand(count) < 0.6, 1, -1) * (0.5 + 0.3 * torch.rand(count))
    paths[:, :, 1] += (height - (start + goal)[:, 1] / 2)[:, None] * (torch.pi * along).sin()
    return paths, start, goal


def measure(paths):
    """Return the share of the paths that pass above the obstacle, and the share that hit it."""
    return (paths[:, 7:9, 1].mean(1) > 0).float().mean(), (paths.norm(dim=2) < RADIUS).any(1).float().mean()


def main(steps=4000):
    torch.manual_seed(0)
    arrays = {}
    for split, count in {"train": 20_000, "val": 4000, "test": 3000}.items():
        arrays |= zip((f"path_{split}", f"start_{split}", f"goal_{split}"), draw_paths(count), strict=True)
    np.savez("planner.npz", **arrays)

    model = Planner()
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=int(steps))
    for step in range(int(steps)):
        rows = torch.randint(len(arrays["path_train"]), (128,))
        x1, start, goal = (arrays[f"{name}_train"][rows] for name in ("path", "start", "goal"))
        x0, t = torch.randn_like(x1), torch.rand(128)
        loss = F.mse_loss(model(torch.lerp(x0, x1, t.view(-1, 1, 1)), t, start, goal), x1 - x0)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 500 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    torch.save(model.state_dict(), "planner.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
