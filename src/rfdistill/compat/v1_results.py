"""Reporting on the results of format version 1."""

from typing import Any

from rfdistill.report.changes import describe_effect, describe_fd_change
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results


def drop_v1_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `settings` without the optimisers that are Adam, so that old and new runs pool in a report.

    Format version 1 used Adam without recording it.
    """
    return {key: value for key, value in settings.items() if value != "adam"}


def describe_v1_improvement(results: Results) -> str:
    """Return the verdict, in sentences, on an `improve` run of format version 1.

    It searched for no best sampler, so the comparison is with the teacher.
    """
    assert results.improve is not None
    if not results.improve.accepted:
        return "No correction beat the teacher beyond noise on validation data, so it is exported unchanged."
    sentences = [f"The improved network {describe_effect(results)}."]
    other_features = {row.features for row in results.rows} - {results.improve.features}
    for name in sorted(other_features):
        if rows := results.headline_rows(name):
            change = describe_fd_change(rows["teacher"], rows["improved"])
            sentences.append(f"In features that took no part in the tuning, it {change}.")
    if not other_features:
        sentences.append("No other features were scored, so the gain may be particular to these.")
    if control := results.headline_rows().get("finetune"):
        sentences.append(f"Training on for the same compute reaches {control.fd_name} {format_number(control.fd)}.")
    return " ".join(sentences)
