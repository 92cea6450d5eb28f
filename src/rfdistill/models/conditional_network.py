"""The network that rfdistill trains from scratch where class labels are not all: for conditions, or for no images."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from diffusers import UNet2DModel
from diffusers.models.embeddings import get_timestep_embedding
from torch import Tensor, nn
from torch.nn.functional import interpolate

_TIME_FEATURES = 64


class ConditionalNetwork(nn.Module):
    """A U-Net for images or latents, or a residual MLP for other shapes, that takes any conditions by name.

    For the U-Net, a condition in the shape of an image becomes further channels. Every other is embedded and added to
    the time embedding. A sequence is pooled by attention first, over the places that a mask of its length allows.

    Args:
        shape: The shape of one point.
        conditions: For each condition, its `shape`, whether it `is_mask`, and for whole numbers their `vocabulary`.
        config: The arguments of diffusers' `UNet2DModel`. The MLP is 8 times as wide as its last level, and has a
            block for each of its layers, down and up.
        has_pixels: Whether the points are images or their latents.
        labels: The number of class labels, if it takes those.
    """

    def __init__(
        self,
        shape: Sequence[int],
        conditions: Mapping[str, Mapping[str, Any]],
        config: Mapping[str, Any],
        has_pixels: bool,
        labels: int | None = None,
    ) -> None:
        super().__init__()
        levels = config["block_out_channels"]
        width = 4 * levels[0] if has_pixels else 8 * levels[-1]
        self.channels = [name for name, form in conditions.items() if has_pixels and len(form["shape"]) == 3]
        masks = {tuple(form["shape"]): name for name, form in conditions.items() if form["is_mask"]}
        self.names = [name for name in conditions if name not in self.channels]
        self.masks = [masks.get(tuple(conditions[name]["shape"][:1])) for name in self.names]
        self.encoders = nn.ModuleList(_Encoder(conditions[name], width) for name in self.names)
        self.labels = nn.Embedding(labels, width) if labels else None
        self.body: nn.Module
        if has_pixels:
            further = sum(conditions[name]["shape"][0] for name in self.channels)
            sizes = {"in_channels": shape[0] + further, "out_channels": shape[0]}
            self.body = UNet2DModel(**{**config, **sizes, "class_embed_type": "identity"})
        else:
            self.body = _ResidualMlp(math.prod(shape), width, 2 * len(levels) * config.get("layers_per_block", 1))
        self.width = width

    def forward(self, x: Tensor, t: Tensor, y: Tensor | None = None, /, **conditions: Tensor) -> Tensor:
        """Return the prediction at the points `x` and timesteps `t`, for the labels `y` or the `conditions`."""
        embedding = x.new_zeros(len(x), self.width) if self.labels is None or y is None else self.labels(y)
        for name, mask, encoder in zip(self.names, self.masks, self.encoders, strict=True):
            embedding = embedding + encoder(conditions[name], conditions[mask] if mask else None)
        if isinstance(self.body, _ResidualMlp):
            return self.body(x, t, embedding)
        images = [interpolate(conditions[name].to(x.dtype), x.shape[2:], mode="bilinear") for name in self.channels]
        return self.body(torch.cat([x, *images], 1), t, embedding).sample


class _Encoder(nn.Module):
    """Embeds one condition in `width` numbers. Two axes, or one of whole numbers, are a sequence."""

    def __init__(self, form: Mapping[str, Any], width: int) -> None:
        super().__init__()
        shape, self.vocabulary = form["shape"], form["vocabulary"]
        self.length = math.prod(shape) if self.vocabulary else shape[0] if len(shape) == 2 else 1
        features = math.prod(shape) // self.length
        self.tokens = nn.Embedding(self.vocabulary, width) if self.vocabulary else nn.Linear(features, width)
        self.places = nn.Parameter(torch.randn(self.length, width) / width**0.5)
        self.values_and_scores = nn.Sequential(nn.SiLU(), nn.Linear(width, width + 1))

    def forward(self, condition: Tensor, mask: Tensor | None) -> Tensor:
        """Return the embeddings `[B, width]`. A `mask` `[B, L]` is true at the places of a sequence that count."""
        rows = condition.reshape(len(condition), self.length, -1)
        hidden = self.values_and_scores(self.tokens(rows[..., 0] if self.vocabulary else rows.float()) + self.places)
        scores = hidden[..., -1].float()
        if mask is not None and mask.shape == scores.shape:
            scores = scores.masked_fill(~mask.bool(), -1e4)  # finite, since the null condition may mask every place
        return (scores.softmax(1)[..., None] * hidden[..., :-1]).sum(1)


class _ResidualMlp(nn.Module):
    """Residual blocks over the flattened point, each of which sees the time and the conditions' embedding."""

    def __init__(self, size: int, width: int, depth: int) -> None:
        super().__init__()
        self.stem, self.time = nn.Linear(size, width), nn.Linear(_TIME_FEATURES, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.head = nn.Linear(width, size)

    def forward(self, x: Tensor, t: Tensor, embedding: Tensor) -> Tensor:
        """Return the prediction, in the shape of `x`."""
        hidden = self.stem(x.flatten(1))
        embedding = embedding + self.time(get_timestep_embedding(t, _TIME_FEATURES))
        for block in self.blocks:
            hidden = hidden + block(hidden + embedding)
        return self.head(hidden).view_as(x)
