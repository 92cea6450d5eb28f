"""The paper's method as Lightning classes, for use in a trainer of your own. See docs/python.md.

`FlowModule` trains a flow matching teacher, or a student on a teacher's velocities. The callback `XiSearch` chooses
the mixing coefficient ξ̂ on validation data. `rfdistill run` trains with the first, and takes its ξ̂ from the second.
`FlowDataModule` reads what `data=` reads.
"""

from rfdistill.config.data_module import FlowDataModule
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch

__all__ = ["FlowDataModule", "FlowModule", "XiSearch"]
