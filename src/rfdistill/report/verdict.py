"""A run in a sentence: what changed, by how much, beyond noise or not, and at what cost."""

from rfdistill.report.results import Results, Row, fd_name, headline
from rfdistill.report.tables import number

NOISE = 2.0  # standard errors


def beyond_noise(change: float, stderr: float) -> bool:
    return abs(change) > NOISE * stderr


def _change(teacher: Row, row: Row) -> str:
    change, stderr = row["fd_change"], row["fd_change_stderr"]
    share = f"{100 * change / teacher['fd']:+.0f}%, " if teacher["fd"] else ""
    return (
        f"{'lowered' if change < 0 else 'raised'} {fd_name(row)} from {number(teacher['fd'])} to "
        f"{number(row['fd'])} ({share}{'beyond' if beyond_noise(change, stderr) else 'within'} noise; "
        f"floor {number(row['fd_floor'])})"
    )


def _effect(results: Results) -> str:
    rows = headline(results)
    teacher, row = rows["teacher"], rows[results["exported"]]
    cost = f"{row['network_calls']} network calls an image against the teacher's {teacher['network_calls']}"
    return f"{_change(teacher, row)}, at {cost}"


def _run(results: Results) -> str:
    if not results["mixing"]["has_direction"]:
        return "The student equals the teacher, so there is no direction to move in; the teacher is returned."
    control = headline(results)["rescaled"]
    return (
        f"Self-distillation with ξ̂ = {number(results['mixing']['xi'])} {_effect(results)}. "
        f"The control, one fitted scalar, reaches {number(control['fd'])} at {control['network_calls']} calls."
    )


def _train(results: Results) -> str:
    row = headline(results)["teacher"]
    return (
        f"The teacher has {fd_name(row)} {number(row['fd'], row['fd_stderr'])} (floor {number(row['fd_floor'])}) "
        f"at {row['network_calls']} network calls an image."
    )


def _improve(results: Results) -> str:
    if not results["improve"]["accepted"]:
        return "No correction beat the teacher beyond noise on validation data, so it is exported unchanged."
    sentences = [f"The improved network {_effect(results)}."]
    others = {row["features"] for row in results["rows"]} - {results["improve"]["features"]}
    for name in sorted(others):
        if rows := headline(results, features=name):
            sentences.append(
                f"In features that took no part in the tuning, it {_change(rows['teacher'], rows['improved'])}."
            )
    if not others:
        sentences.append("No other features were scored, so the gain may be particular to these.")
    if control := headline(results).get("finetune"):
        sentences.append(f"Training on for the same compute reaches {fd_name(control)} {number(control['fd'])}.")
    return " ".join(sentences)


def _probe(results: Results) -> str:
    probe = results["probe"]
    change, stderr = probe["risk_change"], probe["risk_change_stderr"]
    beats = "beats" if change < 0 and beyond_noise(change, stderr) else "does not beat"
    rows = headline(results)
    return (
        f"The probed layer (λ = {probe['lam']:g}, ξ̂ = {number(probe['xi'])}) {beats} the original one in test risk: "
        f"{rows['probe']['risk']:.4f} against {rows['teacher']['risk']:.4f} (difference {number(change, stderr)}). "
        f"It {_effect(results)}."
    )


def verdict(results: Results) -> str:
    return {"run": _run, "train": _train, "improve": _improve, "probe": _probe}[results["command"]](results)
