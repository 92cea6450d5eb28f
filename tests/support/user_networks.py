"""Networks and a training loop as users write them. This file never imports rfdistill, so plain scripts can use it."""

import math

import torch
from torch import nn


class Mlp(nn.Module):
    """A class-conditional MLP for 8 × 8 digits, called as (x, t, y) with t from 0 to `max_time`."""

    def __init__(self, width=128, labels=10, max_time=1.0, size=64):
        super().__init__()
        self.frequencies = nn.Parameter(torch.linspace(1, 8, 8) / max_time, requires_grad=False)
        self.time, self.label = nn.Linear(16, width), nn.Embedding(labels, width)
        self.first, self.second = nn.Linear(size, width), nn.Linear(width, width)
        self.gate, self.last = nn.Linear(width, size), nn.Linear(width + size, size)

    def forward(self, x, t, y):
        angles = t[:, None] * self.frequencies
        time_embedding = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        hidden = nn.functional.silu(self.first(x.flatten(1)) + time_embedding + self.label(y))
        hidden = nn.functional.silu(self.second(hidden), inplace=True)
        return self.last(torch.cat([hidden, x.flatten(1) * self.gate(time_embedding)], 1)).view_as(x)


class TimeFirstMlp(Mlp):
    """An MLP that is called as (t, x, y), as in torchcfm."""

    def forward(self, t, x, y):
        return super().forward(x, t, y)


class ExtraDictMlp(Mlp):
    """An MLP that takes its labels in an `extra` dictionary, as in facebookresearch/flow_matching."""

    def forward(self, x, timesteps, extra):
        return super().forward(x, timesteps, extra.get("label", torch.full((len(x),), 10)))


class ConfigObjectMlp(Mlp):
    """An unconditional MLP that is built from a config object and takes t up to 999, as in gnobitab/RectifiedFlow."""

    def __init__(self, config):
        super().__init__(config.model.nf, labels=1, max_time=999)
        self.register_buffer("sigmas", torch.linspace(0.01, 50, 7, dtype=torch.float64))

    def forward(self, x, time_cond):
        return super().forward(x, time_cond, torch.zeros(len(x), dtype=torch.long))


class ProjectorMlp(Mlp):
    """An MLP with a second output, from weights that the velocity does not use, as in REPA."""

    def __init__(self, **options):
        super().__init__(**options)
        self.projector = nn.Linear(64, 4)

    def forward(self, x, t, y, return_logvar=False):
        projected = [self.projector(x.flatten(1))]
        return super().forward(x, t, y), projected


class FlatInputMlp(Mlp):
    """An unconditional MLP as from a course: it takes flat images and a column of times, under meaningless names."""

    def forward(self, a, b):
        assert a.ndim == b.ndim == 2 and b.shape[1] == 1
        return super().forward(a, b[:, 0], torch.zeros(len(a), dtype=torch.long))


class TimestepTableMlp(Mlp):
    """An MLP that looks its whole-number timestep up in a fixed table, as small DDPMs do."""

    def __init__(self, max_time):
        super().__init__(max_time=max_time)
        self.table = nn.Embedding.from_pretrained(torch.arange(float(max_time))[:, None])

    def forward(self, x, t, y):
        return super().forward(x, self.table(t)[:, 0], y)


class EdmDenoiser(Mlp):
    """An MLP inside EDM's preconditioning, which returns the denoised image at the noise level `sigma`."""

    def forward(self, x, sigma, y):
        level = sigma[:, None, None, None]
        scale = (level**2 + 0.25).rsqrt()
        return 0.25 * scale**2 * x + 0.5 * level * scale * super().forward(scale * x, sigma.log() / 8, y)


class BatchNormUNet(nn.Module):
    """A small U-Net with BatchNorm, dropout and activations in place."""

    def __init__(self, width=24):
        super().__init__()

        def conv_block(inputs):
            layers = nn.Conv2d(inputs, width, 3, padding=1), nn.BatchNorm2d(width), nn.SiLU(inplace=True)
            return nn.Sequential(*layers)

        self.label = nn.Embedding(10, width)
        self.time = nn.Sequential(nn.Linear(16, width), nn.SiLU(), nn.Linear(width, 2 * width))
        self.down, self.middle, self.deep, self.up = (
            conv_block(1),
            conv_block(width),
            conv_block(width),
            conv_block(2 * width),
        )
        self.dropout, self.out = nn.Dropout(0.05), nn.Conv2d(width + 1, 1, 3, padding=1)

    def forward(self, x, t, labels):
        angles = t[:, None] * torch.arange(1, 9, device=t.device) * math.pi / 2
        scale, shift = self.time(torch.cat([angles.sin(), angles.cos()], 1))[..., None, None].chunk(2, 1)
        fine = self.down(x) * (1 + scale) + shift + self.label(labels)[..., None, None]
        coarse = self.deep(self.dropout(self.middle(nn.functional.avg_pool2d(fine, 2))))
        hidden = self.up(torch.cat([fine, nn.functional.interpolate(coarse, scale_factor=2)], 1))
        return self.out(torch.cat([hidden, x * t[:, None, None, None] ** 2], 1))


def load_digit_tensors():
    """Return scikit-learn's digits as images `[N, 1, 8, 8]` in [0, 1], and their labels."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.tensor(data.images).float()[:, None] / 16, torch.tensor(data.target)


def train_flow(module, call, points, labels, target="velocity", steps=400, lr=5e-3, null_class=None, batch_size=64):
    """Train `module` in place by flow matching to predict `target`, and return it in eval mode.

    `call(module, x, t, y)` gets t from noise at 0 to data at 1. The target "backwards" is the negative velocity.
    With `null_class`, 15% of the labels are replaced by it, and the other labels from there on move up by one.
    """
    generator = torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam([weight for weight in module.parameters() if weight.requires_grad], lr)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps, pct_start=0.1)
    module.train()
    for _ in range(steps):
        rows = torch.randint(len(points), (batch_size,), generator=generator)
        x1, y, t = points[rows], labels[rows], torch.rand(batch_size, generator=generator)
        if null_class is not None:
            y = torch.where(torch.rand(batch_size, generator=generator) < 0.15, null_class, y + (y >= null_class))
        x0 = torch.randn(x1.shape, generator=generator)
        x = torch.lerp(x0, x1, t[:, None, None, None])
        expected = {"velocity": x1 - x0, "backwards": x0 - x1, "data": x1, "noise": x0}[target]
        optimizer.zero_grad()
        (call(module, x, t, y) - expected).square().mean().backward()
        optimizer.step()
        schedule.step()
    return module.eval()
