"""Randomness as a pure function of a key, so that nothing random has to be stored or replayed."""

import hashlib

import torch
from torch import Tensor

Key = tuple[int | str, ...]


def seed_from_key(key: Key) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest()) >> 1


def make_generator(key: Key) -> torch.Generator:
    """Always on the CPU: a key then gives the same numbers on every device."""
    return torch.Generator().manual_seed(seed_from_key(key))


def draw_noise(key: Key, indices: range, shape: tuple[int, ...]) -> Tensor:
    """Standard normal `[len(indices), *shape]`. Row i is the same however the indices are batched."""
    rows = torch.empty(len(indices), *shape)
    for row, index in zip(rows, indices, strict=True):
        row.normal_(generator=make_generator((*key, index)))
    return rows
