"""Sums up a run in a few sentences: what changed, by how much, beyond noise or not, and at what cost."""

from rfdistill.report import improve_verdict
from rfdistill.report.changes import describe_effect
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results
from rfdistill.results.rows import is_beyond_noise


def _describe_run(results: Results) -> str:
    """Return the summary of `rfdistill run`: how self-distillation and the rescaled control changed FD."""
    assert results.mixing is not None
    if not results.mixing.has_direction:
        return "The student equals the teacher, so there is no direction to move in; the teacher is returned."
    control = results.headline_rows()["rescaled"]
    return (
        f"Self-distillation with ξ̂ = {format_number(results.mixing.xi)} {describe_effect(results)}. "
        f"The control, one fitted scalar, reaches {format_number(control.fd)} at {control.network_calls} calls."
    )


def _describe_train(results: Results) -> str:
    """Return the summary of `rfdistill train`: the teacher's FD and network calls."""
    row = results.headline_rows()["teacher"]
    return (
        f"The teacher has {row.fd_name} {format_number(row.fd, row.stderr)} (floor {format_number(row.fd_floor)}) "
        f"at {row.network_calls} network calls a sample."
    )


def _describe_improve(results: Results) -> str:
    """Return the summary of `rfdistill improve`, with a line for each part."""
    return "\n".join([*improve_verdict.write_headlines(results), *improve_verdict.write_notes(results)])


def _describe_probe(results: Results) -> str:
    """Return the summary of `rfdistill probe`: whether the refitted last layer beats the original one."""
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
    """Return the few sentences that sum up a finished run of `run`, `train`, `improve` or `probe`."""
    by_command = {
        "run": _describe_run,
        "train": _describe_train,
        "improve": _describe_improve,
        "probe": _describe_probe,
    }
    return by_command[results.command](results)
