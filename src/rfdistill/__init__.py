"""Self-distillation for rectified flow: sample from v + ξ(v_pd − v).

>>> images = rfdistill.load_model("runs/demo/model").sample(16, nfe=16, seed=0)  # doctest: +SKIP
"""

from importlib import import_module
from typing import Any

__all__ = ["FlowModel", "Improvement", "improve", "load_model"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `rfdistill --help` does not wait for torch.
    if name in __all__:
        home = "rfdistill.api" if name.lower().startswith("improve") else "rfdistill.models.exported"
        return getattr(import_module(home), name)
    raise AttributeError(f"module 'rfdistill' has no attribute {name!r}")
