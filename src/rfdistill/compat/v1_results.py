"""Reporting on the results of format version 1."""

from typing import Any

from rfdistill.report.changes import describe_effect, describe_fd_change
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results


def drop_v1_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out the optimisers that are Adam, which version 1 used without recording it, so that such runs pool."""
    return {key: value for key, value in settings.items() if value != "adam"}


def describe_v1_improvement(results: Results) -> str:
    """Say what an `improve` of version 1 gained. It scored no free sampler, so the comparison is with the teacher."""
    assert results.improve is not None
    if not results.improve.accepted:
        return "No correction beat the teacher beyond noise on validation data, so it is exported unchanged."
    sentences = [f"The improved network {describe_effect(results)}."]
    others = {row.features for row in results.rows} - {results.improve.features}
    for name in sorted(others):
        if rows := results.headline_rows(name):
            sentences.append(
                f"In features that took no part in the tuning, it {describe_fd_change(rows['teacher'], rows['improved'])}."
            )
    if not others:
        sentences.append("No other features were scored, so the gain may be particular to these.")
    if control := results.headline_rows().get("finetune"):
        sentences.append(f"Training on for the same compute reaches {control.fd_name} {format_number(control.fd)}.")
    return " ".join(sentences)
