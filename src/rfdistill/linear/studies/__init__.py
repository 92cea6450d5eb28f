"""The paper's linear studies. Each turns a seed into rows; `rfdistill.report` draws them."""

from rfdistill.linear.studies.base import Study
from rfdistill.linear.studies.gaussians import AnisotropicStudy, GaussianStudy, PhaseStudy
from rfdistill.linear.studies.planar import MixtureStudy, TimeDependentStudy

STUDIES: dict[str, type[Study]] = {
    "gaussian": GaussianStudy,
    "anisotropic": AnisotropicStudy,
    "mixture": MixtureStudy,
    "phase": PhaseStudy,
    "time_dependent": TimeDependentStudy,
}
