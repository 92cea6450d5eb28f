"""Sums up a run in a few sentences: what changed, by how much, beyond noise or not, and at what cost."""

from rfdistill.report import improve_verdict
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results
from rfdistill.results.rows import Row, is_beyond_noise


def describe_significance(change: float, stderr: float) -> str:
    """Return "beyond noise" if a change exceeds two standard errors, and otherwise "within noise"."""
    return "beyond noise" if is_beyond_noise(change, stderr) else "within noise"


def describe_fd_change(teacher: Row, row: Row) -> str:
    """Return a phrase that compares a row with the teacher's: "lowered FID from 20.0 to 10.0 (-50%, ...)"."""
    verb = "lowered" if row.fd_change < 0 else "raised"
    percentage = f"{100 * row.fd_change / teacher.fd:+.0f}%, " if teacher.fd else ""
    significance = describe_significance(row.fd_change, row.change_stderr)
    return (
        f"{verb} {row.fd_name} from {format_number(teacher.fd)} to {format_number(row.fd)} "
        f"({percentage}{significance}; floor {format_number(row.fd_floor)})"
    )


def describe_effect(results: Results) -> str:
    """Return a phrase that says how the exported method changed the teacher's FD, and at how many network calls."""
    rows = results.headline_rows()
    teacher, row = rows["teacher"], rows[results.exported]
    cost = f"{row.network_calls} network calls a sample against the teacher's {teacher.network_calls}"
    return f"{describe_fd_change(teacher, row)}, at {cost}"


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
