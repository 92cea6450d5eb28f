"""The stage `finetune`: plain flow matching, which is `improve`'s control."""

from torch import Tensor
from torch.nn.functional import mse_loss

from rfdistill.flow.path import Interpolant
from rfdistill.stages.model import Model
from rfdistill.stages.stage import Stage


class Finetune(Stage):
    """Trains a model on, with the loss that it was trained with."""

    optimizer = "muon"
    step_size = 0.056
    drops_conditions = True
    keeps_flow = True

    def loss(self, model: Model, batch: Interpolant) -> Tensor:
        """Return the mean squared error of the velocity."""
        return mse_loss(model.network(batch.x, batch.t, batch.labels), batch.u)
