"""Self-distillation for rectified flow (flow matching) models of images.

The paper's method trains a student v_pd on the velocities of a teacher v, and samples from v + ξ(v_pd − v), with the
coefficient ξ chosen on validation data. The `rfdistill` command runs it. From Python:

- `load_model` opens the model that a run exported, as a `FlowModel` to sample from.
- `improve` fine-tunes a network of your own for a fixed number of steps, and returns an `Improvement`.
- `rfdistill.lightning` has the method for your own trainer, and `rfdistill.linear` has it for ridge regression.

Example:
    >>> import rfdistill
    >>> model = rfdistill.load_model("runs/demo/model")  # as `make demo` leaves it
    >>> model.sample(4, nfe=2, seed=0).shape
    torch.Size([4, 1, 8, 8])
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers, which do not run `__getattr__`
    from rfdistill.api import Improvement, improve
    from rfdistill.models.exported import FlowModel, load_model

__all__ = ["FlowModel", "Improvement", "improve", "load_model"]


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `rfdistill --help` does not wait for torch."""
    if name in ("Improvement", "improve"):
        return getattr(import_module("rfdistill.api"), name)
    if name in ("FlowModel", "load_model"):
        return getattr(import_module("rfdistill.models.exported"), name)
    raise AttributeError(f"module 'rfdistill' has no attribute {name!r}")
