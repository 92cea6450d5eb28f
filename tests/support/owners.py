"""Networks as their owners write them. This file never imports rfdistill."""

import math

import torch
from torch import nn


class Core(nn.Module):
    """For 8 × 8 digits. `span` is the largest time that it is told."""

    def __init__(self, width=128, labels=10, span=1.0, size=64):
        super().__init__()
        self.frequencies = nn.Parameter(torch.linspace(1, 8, 8) / span, requires_grad=False)
        self.time, self.label = nn.Linear(16, width), nn.Embedding(labels, width)
        self.first, self.second = nn.Linear(size, width), nn.Linear(width, width)
        self.gate, self.last = nn.Linear(width, size), nn.Linear(width + size, size)

    def forward(self, x, t, y):
        angles = t[:, None] * self.frequencies
        told = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        hidden = nn.functional.silu(self.first(x.flatten(1)) + told + self.label(y))
        hidden = nn.functional.silu(self.second(hidden), inplace=True)
        return self.last(torch.cat([hidden, x.flatten(1) * self.gate(told)], 1)).view_as(x)


class TimeFirst(Core):
    def forward(self, t, x, y):
        return super().forward(x, t, y)


class Extra(Core):
    """As facebookresearch/flow_matching is called."""

    def forward(self, x, timesteps, extra):
        return super().forward(x, timesteps, extra.get("label", torch.full((len(x),), 10)))


class Configured(Core):
    """As gnobitab/RectifiedFlow is built and called."""

    def __init__(self, config):
        super().__init__(config.model.nf, labels=1, span=999)
        self.register_buffer("sigmas", torch.linspace(0.01, 50, 7, dtype=torch.float64))

    def forward(self, x, time_cond):
        return super().forward(x, time_cond, torch.zeros(len(x), dtype=torch.long))


class Projected(Core):
    """As REPA: a second output, from weights that the velocity does not use."""

    def __init__(self, **options):
        super().__init__(**options)
        self.projector = nn.Linear(64, 4)

    def forward(self, x, t, y, return_logvar=False):
        projected = [self.projector(x.flatten(1))]
        return super().forward(x, t, y), projected


class Column(Core):
    """From a course: names that say nothing, flat images, and a column of times."""

    def forward(self, a, b):
        assert a.ndim == b.ndim == 2 and b.shape[1] == 1
        return super().forward(a, b[:, 0], torch.zeros(len(a), dtype=torch.long))


class Normalised(nn.Module):
    """A small U-Net with BatchNorm, dropout and activations in place."""

    def __init__(self, width=24):
        super().__init__()

        def block(inputs):
            layers = nn.Conv2d(inputs, width, 3, padding=1), nn.BatchNorm2d(width), nn.SiLU(inplace=True)
            return nn.Sequential(*layers)

        self.label = nn.Embedding(10, width)
        self.time = nn.Sequential(nn.Linear(16, width), nn.SiLU(), nn.Linear(width, 2 * width))
        self.down, self.middle, self.deep, self.up = block(1), block(width), block(width), block(2 * width)
        self.dropout, self.out = nn.Dropout(0.05), nn.Conv2d(width + 1, 1, 3, padding=1)

    def forward(self, x, t, labels):
        angles = t[:, None] * torch.arange(1, 9, device=t.device) * math.pi / 2
        scale, shift = self.time(torch.cat([angles.sin(), angles.cos()], 1))[..., None, None].chunk(2, 1)
        near = self.down(x) * (1 + scale) + shift + self.label(labels)[..., None, None]
        far = self.deep(self.dropout(self.middle(nn.functional.avg_pool2d(near, 2))))
        hidden = self.up(torch.cat([near, nn.functional.interpolate(far, scale_factor=2)], 1))
        return self.out(torch.cat([hidden, x * t[:, None, None, None] ** 2], 1))


def digits():
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.tensor(data.images).float()[:, None] / 16, torch.tensor(data.target)


def train(module, call, points, labels, target="velocity", steps=400, lr=5e-3, null=None, batch=64):
    """`call(module, x, t, y)` gets t from noise at 0 to data at 1. Labels from `null` on move up by one."""
    random = torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam([weight for weight in module.parameters() if weight.requires_grad], lr)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps, pct_start=0.1)
    module.train()
    for _ in range(steps):
        rows = torch.randint(len(points), (batch,), generator=random)
        x1, y, t = points[rows], labels[rows], torch.rand(batch, generator=random)
        if null is not None:
            y = torch.where(torch.rand(batch, generator=random) < 0.15, null, y + (y >= null))
        x0 = torch.randn(x1.shape, generator=random)
        x = torch.lerp(x0, x1, t[:, None, None, None])
        wanted = {"velocity": x1 - x0, "backwards": x0 - x1, "data": x1, "noise": x0}[target]
        optimizer.zero_grad()
        (call(module, x, t, y) - wanted).square().mean().backward()
        optimizer.step()
        schedule.step()
    return module.eval()
