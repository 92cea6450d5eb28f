"""Sentences that say what `improve` gained over the unchanged teacher under its best sampler."""

from collections.abc import Iterable
from statistics import geometric_mean

from rfdistill.report.changes import describe_significance
from rfdistill.report.tables import format_number
from rfdistill.results.details import (
    HELD_OUT_COPY_SHARE,
    JUDGE_NOISE,
    Confirmation,
    CopyingScores,
    FdChange,
    ImproveDetails,
)
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER
from rfdistill.results.rows import VALUES, Row, is_beyond_noise
from rfdistill.results.selection import format_overrides
from rfdistill.settings.improve import TEACHER_FEATURES


def compute_gain(results: Results, method: str = "improved", against: str = BEST_SAMPLER) -> float:
    """Return the FD of `method` over that of `against`, as a geometric mean over the judges. Below 1 is better."""
    assert results.improve is not None
    per_judge = [results.headline_rows(judge) for judge in results.improve.judges or ()]
    return geometric_mean(max(rows[method].fd, 1e-12) / max(rows[against].fd, 1e-12) for rows in per_judge)


def _describe_change_from_best(best: Row, row: Row) -> str:
    """Return a phrase that compares a row with the best sampler's: "FID 20.0 → 10.0 (-50%, ...)"."""
    change = row.fd - best.fd
    percentage = 100 * change / max(best.fd, 1e-12)
    significance = describe_significance(change, row.fd_vs_best_stderr or 0.0)
    return (
        f"{row.fd_name} {format_number(best.fd)} → {format_number(row.fd)} "
        f"({percentage:+.0f}%, {significance}; floor {format_number(row.fd_floor)})"
    )


def _describe_no_gain(details: ImproveDetails, rows: dict[str, Row]) -> str:
    """Return the sentences for a run in which no correction was confirmed, so that the teacher is exported."""
    teacher, best, exported = rows["teacher"], rows[BEST_SAMPLER], rows["improved"]
    sentences = [
        f"No correction beat the teacher's {'own' if details.sampler_fixed else 'best'} sampler beyond noise on "
        f"validation data, so the teacher is exported unchanged, for {exported.sampling}."
    ]
    if best.sampling != teacher.sampling:
        sentences.append(
            f"Only the choice of sampler makes a difference: {best.fd_name} is {format_number(best.fd)} with "
            f"{best.sampling}, and {format_number(teacher.fd)} with {teacher.sampling}."
        )
    confirmation = details.confirmation
    if confirmation and (noisy := confirmation.with_noise) and not noisy.accepted:
        sentences.append(
            f"The best candidate's gain there was {format_number(confirmation.gain, confirmation.gain_stderr)}, and "
            f"{format_number(noisy.gain, noisy.gain_stderr)} with noise added."
        )
    if confirmation and confirmation.losses:
        sentences[0] = f"The teacher is exported unchanged, for {exported.sampling}."
        sentences.append(
            f"The best candidate had a gain of {format_number(confirmation.gain, confirmation.gain_stderr)}, and is "
            f"refused for what it lost: {_describe_conditions(confirmation, confirmation.losses)}."
        )
    if confirmation and confirmation.images_needed:
        gain = format_number(confirmation.gain, confirmation.gain_stderr)
        sentences.append(
            f"There are too few images to tell: on {confirmation.images} of them, the best candidate had a gain of "
            f"{gain} (its FD over that of {BEST_SAMPLER}, as a geometric mean over the judges), and confirming it "
            f"needs about {confirmation.images_needed:,} validation images (data.validation), with "
            "improve.confirm_samples raised in step."
        )
    return " ".join(sentences)


def _describe_conditions(confirmation: Confirmation, keys: Iterable[str]) -> str:
    """Return a phrase on how the scores `keys` of the conditions changed, on validation examples."""
    names = {"fit": "condition fit", "variety": "variety", "joint_fd": "joint FD", "accuracy": "accuracy"}
    changes = {names[key]: (confirmation.conditions or {})[key] for key in keys}
    return ", ".join(f"{name} {format_number(c.before)} → {format_number(c.after)}" for name, c in changes.items())


def _describe_copying(before: CopyingScores, after: CopyingScores) -> str:
    """Return a sentence on the share of samples that look like copies of training images, before and after."""
    shares = (
        f"Samples unusually near one training image: {before.share:.0%} before and {after.share:.0%} after, "
        f"where held-out images have {HELD_OUT_COPY_SHARE:.0%}"
    )
    if after.share > HELD_OUT_COPY_SHARE and is_beyond_noise(after.share - HELD_OUT_COPY_SHARE, after.share_stderr):
        return f"{shares}, so some of the gain may be copying."
    return f"{shares}."


def _describe_visibility(changes: dict[str, FdChange]) -> str:
    """Return a sentence on the gain that remains when noise is added to all images."""
    gain = geometric_mean(max(change.after, 1e-12) / max(change.before, 1e-12) for change in changes.values())
    return f"With noise of deviation {JUDGE_NOISE:g} added to samples and real images alike, the gain is {gain:.2f}."


def _describe_training_features(details: ImproveDetails) -> str:
    """Return the sentences that name the features which matching trained on, and what follows for the judges."""
    names = details.trained_on or []
    labels = ["the teacher's own features" if name == TEACHER_FEATURES else name for name in names]
    text = f"It was trained on {', '.join(labels)}."
    if names == [TEACHER_FEATURES]:
        return text
    independent = ", ".join(details.independent_judges or ())
    text += f" Of the judges, {independent} is unlike those in architecture and in training."
    if any(name.startswith("timm/") for name in names):
        text += " Training on ImageNet features flatters Inception's FID, and other ImageNet networks' FD."
    return text


def _describe_nearness(confirmation: Confirmation, rows: dict[str, Row]) -> str:
    """Return the sentences for a result that only the paired distance has confirmed."""
    distance = confirmation.distance
    assert distance is not None
    return (
        f"At {rows['improved'].network_calls} network calls, the improved model is nearer to its many-step teacher "
        f"than the teacher is at those calls: the paired distance goes from "
        f"{format_number(distance.before)} to {format_number(distance.after)}, beyond noise on {confirmation.paths} "
        "paths. No more is claimed: the validation samples were too few to confirm a gain in FD."
    )


def describe_improvement(results: Results, details: ImproveDetails) -> str:
    """Return the paragraph that sums up an `improve` run, with any settings that were reduced to save time."""
    text = _describe_gain(results, details) if details.accepted else _describe_no_gain(details, results.headline_rows())
    if details.left_out:
        text += f" Left out for making the samples worse: {', '.join(details.left_out)}."
    if details.reduced is None:
        return text
    overrides = format_overrides({"improve.budget": details.budget, **details.reduced})
    return f"{text} To save time, the run reduced its defaults to {overrides}."


def _describe_gain(results: Results, details: ImproveDetails) -> str:
    """Return the sentences for an accepted result: its gain, each judge's FD, the control, and any copying."""
    rows, judges = results.headline_rows(), details.judges or []
    best, improved = rows[BEST_SAMPLER], rows["improved"]
    changes = [
        _describe_change_from_best(judge_rows[BEST_SAMPLER], judge_rows["improved"])
        for judge_rows in map(results.headline_rows, judges)
    ]
    if details.features in judges:
        independence = f"of which {details.features} also steered the search"
    elif VALUES in judges:
        independence = "of which those on the plain values see what matching saw too"
    else:
        independence = "whose features the network was not trained on"
    best_calls = "" if best.network_calls == improved.network_calls else f", at {best.network_calls} calls"
    if details.confirmation and details.confirmation.distance:
        sentences = [_describe_nearness(details.confirmation, rows), f"The test scores are: {'; '.join(changes)}."]
    else:
        sentences = [
            f"At {improved.network_calls} network calls, the improved network has {compute_gain(results):.2f} of the "
            f"FD of the teacher's best sampler ({best.sampling}{best_calls}).",
            f"That gain is a geometric mean over the judges, {independence}: {'; '.join(changes)}.",
        ]
    if details.with_noise:
        sentences.append(_describe_visibility(details.with_noise))
    if (confirmation := details.confirmation) and confirmation.conditions:
        scores = _describe_conditions(confirmation, confirmation.conditions)
        sentences.append(f"It keeps to its conditions, with {scores} on validation examples.")
    if details.candidate == "solver" and "directions" not in (details.corrections or ()):
        sentences.append(f"No weight has changed: it is sampled with {improved.sampling}.")
    else:
        sentences.append(f"The network is made for {improved.sampling}.")
    if details.trained_on and (details.candidate or "").startswith("matching"):
        sentences.append(_describe_training_features(details))
    if details.sampler_fixed and best.sampling != rows["teacher"].sampling:
        ratio = compute_gain(results, against="teacher")
        sentences.append(f"Against the teacher under that fixed sampler, the same mean is {ratio:.2f}.")
    if "finetune" in rows:
        control = compute_gain(results, "finetune")
        sentences.append(f"Training the teacher further for the same compute has a gain of {control:.2f}.")
    if details.copying:
        sentences.append(_describe_copying(details.copying[BEST_SAMPLER], details.copying["improved"]))
    return " ".join(sentences)
