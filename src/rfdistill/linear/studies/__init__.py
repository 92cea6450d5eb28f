"""The paper's experiments with linear models. Each turns a seed into rows, which `rfdistill.report` plots."""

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
