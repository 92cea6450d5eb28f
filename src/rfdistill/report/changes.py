"""Phrases that say how a method changed the teacher's FD (Fréchet distance)."""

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
