"""Watching the table lookups in a module that is being tried on inputs which it may not take."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode


class Lookups(TorchFunctionMode):
    """Records embedding lookups, and raises `IndexError` for an index out of range, which would abort a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.embeddings: list[tuple[int, int]] = []  # each lookup's table size, and the sum of its indices

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None) -> Any:
        """Run a torch function, after checking and recording its indices if it looks rows up."""
        if func is F.embedding:
            _check_range(args[0], 0, len(args[1]))
            self.embeddings.append((len(args[1]), int(args[0].sum())))
        elif func is Tensor.__getitem__ and args[0].ndim:
            index = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
            _check_range(index, -len(args[0]), len(args[0]))
        elif func in (torch.gather, Tensor.gather, torch.index_select, Tensor.index_select) and len(args) == 3:
            _check_range(args[2], 0, args[0].shape[args[1]])
        elif func is F.one_hot and (size := (*args, (kwargs or {}).get("num_classes", -1))[1]) > 0:
            _check_range(args[0], 0, size)
        return func(*args, **(kwargs or {}))

    def find_changed_table(self, other: "Lookups") -> int | None:
        """Return the size of the smallest embedding table that `other` looked up at other indices, if there is one."""
        return min((size for size, _ in set(self.embeddings) ^ set(other.embeddings)), default=None)


@contextmanager
def watch_lookups() -> Iterator[Lookups]:
    """Record and range-check the lookups inside. Blocks that their owner compiled run eagerly, so that they show."""
    with torch.compiler.set_stance("force_eager"), Lookups() as lookups:
        yield lookups


def _check_range(index: Any, low: int, size: int) -> None:
    """Raise `IndexError` if `index` is a tensor of whole numbers with one below `low`, or at `size` or above."""
    is_index = isinstance(index, Tensor) and index.dtype in (torch.int32, torch.int64) and index.numel()
    if is_index and (index.min() < low or index.max() >= size):
        raise IndexError(f"index {int(index.max())} is out of range for a table of {size}")
