"""A run in a sentence: what changed, by how much, beyond noise or not, and at what cost."""

from rfdistill.compat.v1_results import describe_v1_improvement
from rfdistill.report import improve_verdict
from rfdistill.report.changes import describe_effect
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results
from rfdistill.results.rows import is_beyond_noise


def _run(results: Results) -> str:
    assert results.mixing is not None
    if not results.mixing.has_direction:
        return "The student equals the teacher, so there is no direction to move in; the teacher is returned."
    control = results.headline_rows()["rescaled"]
    return (
        f"Self-distillation with ξ̂ = {format_number(results.mixing.xi)} {describe_effect(results)}. "
        f"The control, one fitted scalar, reaches {format_number(control.fd)} at {control.network_calls} calls."
    )


def _train(results: Results) -> str:
    row = results.headline_rows()["teacher"]
    return (
        f"The teacher has {row.fd_name} {format_number(row.fd, row.stderr)} (floor {format_number(row.fd_floor)}) "
        f"at {row.network_calls} network calls an image."
    )


def _improve(results: Results) -> str:
    assert results.improve is not None
    if results.improve.judges:
        return improve_verdict.describe_improvement(results, results.improve)
    return describe_v1_improvement(results)


def _probe(results: Results) -> str:
    probe = results.probe
    assert probe is not None
    change, stderr = probe.risk_change, probe.risk_change_stderr
    beats = "beats" if change < 0 and is_beyond_noise(change, stderr) else "does not beat"
    rows = results.headline_rows()
    return (
        f"The probed layer (λ = {probe.lam:g}, ξ̂ = {format_number(probe.xi)}) {beats} the original one in test risk: "
        f"{rows['probe'].risk:.4f} against {rows['teacher'].risk:.4f} (difference {format_number(change, stderr)}). "
        f"It {describe_effect(results)}."
    )


def describe_results(results: Results) -> str:
    return {"run": _run, "train": _train, "improve": _improve, "probe": _probe}[results.command](results)
