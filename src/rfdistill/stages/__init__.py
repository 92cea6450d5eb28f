"""The stages of `improve`, and the base class for one of your own. See docs/stages.md.

A stage is a loss on a `Model`, which is a network with its sampler. List stages in `improve.stages`, pass them to
`rfdistill.improve`, or train one by itself with `train_stage`.
"""

from rfdistill.stages.directions import Directions
from rfdistill.stages.finetune import Finetune
from rfdistill.stages.matching import Matching
from rfdistill.stages.model import Model
from rfdistill.stages.paths import Paths
from rfdistill.stages.solver import Solver
from rfdistill.stages.stage import Stage, StageData
from rfdistill.stages.standalone import train_stage

__all__ = ["Directions", "Finetune", "Matching", "Model", "Paths", "Solver", "Stage", "StageData", "train_stage"]
