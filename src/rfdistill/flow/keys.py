"""Randomness as a pure function of a key, so that nothing random has to be stored or replayed."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

Key = tuple[int | str, ...]


def seed_from_key(key: Key) -> int:
    """Hash `key` to a 63-bit seed that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest()) >> 1


def make_generator(key: Key) -> torch.Generator:
    """Return a random generator seeded by `key`. It is on the CPU, so a key gives the same numbers on every device."""
    return torch.Generator().manual_seed(seed_from_key(key))


def draw_noise(key: Key, indices: Sequence[int], shape: tuple[int, ...]) -> Tensor:
    """Return standard normal noise `[len(indices), *shape]`, on the CPU.

    Each row depends only on `key` and its index, so it is the same however the indices are batched.
    """
    rows = torch.empty(len(indices), *shape)
    for row, index in zip(rows, indices, strict=True):
        row.normal_(generator=make_generator((*key, index)))
    return rows
