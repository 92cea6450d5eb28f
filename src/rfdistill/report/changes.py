"""Phrases that say how a method changed the teacher's FD."""

from rfdistill.report.tables import format_number
from rfdistill.results.files import Results
from rfdistill.results.rows import Row, is_beyond_noise


def describe_fd_change(teacher: Row, row: Row) -> str:
    change, stderr = row.fd_change, row.change_stderr
    share = f"{100 * change / teacher.fd:+.0f}%, " if teacher.fd else ""
    return (
        f"{'lowered' if change < 0 else 'raised'} {row.fd_name} from {format_number(teacher.fd)} to "
        f"{format_number(row.fd)} ({share}{'beyond' if is_beyond_noise(change, stderr) else 'within'} noise; "
        f"floor {format_number(row.fd_floor)})"
    )


def describe_effect(results: Results) -> str:
    rows = results.headline_rows()
    teacher, row = rows["teacher"], rows[results.exported]
    cost = f"{row.network_calls} network calls an image against the teacher's {teacher.network_calls}"
    return f"{describe_fd_change(teacher, row)}, at {cost}"
