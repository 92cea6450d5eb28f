"""A run in a sentence: what changed, by how much, beyond noise or not, and at what cost."""

from rfdistill.report import improve_verdict
from rfdistill.report.tables import format_number
from rfdistill.results.files import Results
from rfdistill.results.rows import Row, is_beyond_noise


def _change(teacher: Row, row: Row) -> str:
    change, stderr = row.fd_change, row.change_stderr
    share = f"{100 * change / teacher.fd:+.0f}%, " if teacher.fd else ""
    return (
        f"{'lowered' if change < 0 else 'raised'} {row.fd_name} from {format_number(teacher.fd)} to "
        f"{format_number(row.fd)} ({share}{'beyond' if is_beyond_noise(change, stderr) else 'within'} noise; "
        f"floor {format_number(row.fd_floor)})"
    )


def _effect(results: Results) -> str:
    rows = results.headline_rows()
    teacher, row = rows["teacher"], rows[results.exported]
    cost = f"{row.network_calls} network calls an image against the teacher's {teacher.network_calls}"
    return f"{_change(teacher, row)}, at {cost}"


def _run(results: Results) -> str:
    assert results.mixing is not None
    if not results.mixing.has_direction:
        return "The student equals the teacher, so there is no direction to move in; the teacher is returned."
    control = results.headline_rows()["rescaled"]
    return (
        f"Self-distillation with ξ̂ = {format_number(results.mixing.xi)} {_effect(results)}. "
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
    # Format version 1 scored no free sampler.
    if not results.improve.accepted:
        return "No correction beat the teacher beyond noise on validation data, so it is exported unchanged."
    sentences = [f"The improved network {_effect(results)}."]
    others = {row.features for row in results.rows} - {results.improve.features}
    for name in sorted(others):
        if rows := results.headline_rows(name):
            sentences.append(
                f"In features that took no part in the tuning, it {_change(rows['teacher'], rows['improved'])}."
            )
    if not others:
        sentences.append("No other features were scored, so the gain may be particular to these.")
    if control := results.headline_rows().get("finetune"):
        sentences.append(f"Training on for the same compute reaches {control.fd_name} {format_number(control.fd)}.")
    return " ".join(sentences)


def _probe(results: Results) -> str:
    probe = results.probe
    assert probe is not None
    change, stderr = probe.risk_change, probe.risk_change_stderr
    beats = "beats" if change < 0 and is_beyond_noise(change, stderr) else "does not beat"
    rows = results.headline_rows()
    return (
        f"The probed layer (λ = {probe.lam:g}, ξ̂ = {format_number(probe.xi)}) {beats} the original one in test risk: "
        f"{rows['probe'].risk:.4f} against {rows['teacher'].risk:.4f} (difference {format_number(change, stderr)}). "
        f"It {_effect(results)}."
    )


def describe_results(results: Results) -> str:
    return {"run": _run, "train": _train, "improve": _improve, "probe": _probe}[results.command](results)
