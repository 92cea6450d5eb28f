"""The Lightning parts that the commands run on, for use in a trainer of your own. See docs/python.md."""

from rfdistill.training.flow_module import FlowModule
from rfdistill.training.xi_search import XiSearch

__all__ = ["FlowModule", "XiSearch"]
