"""The Lightning parts that the commands run on, for use in a trainer of your own. See docs/python.md."""

from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch

__all__ = ["FlowModule", "XiSearch"]
