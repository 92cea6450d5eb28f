"""Ridge models on fixed features, where self-distillation has a closed form."""

from rfdistill.linear.estimator import SelfDistilledRidge
from rfdistill.linear.ridge import RidgePath, Statistics

__all__ = ["RidgePath", "SelfDistilledRidge", "Statistics"]
