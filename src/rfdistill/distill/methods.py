"""The fields that `run` compares: the outcome of the paper's Algorithm 1 (step 5), its baselines, and our control."""

from collections.abc import Sequence

from rfdistill.flow.fields import mix_weights
from rfdistill.mixing.quadratic import clip_xi
from rfdistill.results.details import MixingDetails
from rfdistill.results.methods import Method

METHODS = ("teacher", "pd", "sd_clipped", "sd", "sd_time", "sd_student", "finetune", "rescaled")
_ALWAYS_SCORED = ("teacher", "sd", "rescaled")


def build_methods(
    scale: float, student_scale: float, mixing: MixingDetails, rescale: float, requested: Sequence[str] | None
) -> list[Method]:
    """Return each `requested` method as a weighted sum of a run's networks, with the three that are always scored.

    `scale` and `student_scale` multiply the teacher's and the students' networks. `rescale` is the fitted scalar of
    our control. With `requested` unset, all of `METHODS` are returned.
    """
    v, v_pd, xi = {"teacher": [scale]}, {"student": [student_scale]}, mixing.xi
    methods = [
        Method(name="teacher", weights=v, xi=0.0),
        Method(name="pd", weights=v_pd, xi=1.0),  # Eq. 8
        Method(name="sd_clipped", weights=mix_weights(v, v_pd, clip_xi(xi)), xi=clip_xi(xi)),
        Method(name="sd", weights=mix_weights(v, v_pd, xi), xi=xi),  # Eq. 19
        Method(name="sd_time", weights=mix_weights(v, v_pd, mixing.xi_by_time)),
        Method(name="sd_student", weights={"sd_student": [student_scale]}, xi=xi),  # Eq. 9
        Method(name="finetune", weights={"finetune": [scale]}),
        Method(name="rescaled", weights={"teacher": [rescale * scale]}),
    ]
    return [method for method in methods if method.name in (*_ALWAYS_SCORED, *(requested or METHODS))]
