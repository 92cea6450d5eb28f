"""The verdict of `improve` in words: the export against what its owner runs today, and what to do about it."""

import math

from rfdistill.report.changes import describe_effect
from rfdistill.report.tables import format_number
from rfdistill.results.details import HELD_OUT_COPY_SHARE, JUDGES, Contrast, ImproveDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER, IMPROVED, OLD_LOOP, ORIGINAL, TRAINING
from rfdistill.results.rows import ENERGY, METRIC, SIGNIFICANT_STDERRS, is_beyond_noise
from rfdistill.results.selection import format_overrides
from rfdistill.settings.data import DRAWN_SOURCES

_LOW_VARIETY = 0.8  # of the original's, below which samples have visibly collapsed


def write_headlines(results: Results) -> list[str]:
    """Return the verdict's two lines: the outcome against the original, and what training added to a free sampler."""
    details, rows = results.improve, results.headline_rows()
    assert details is not None
    if details.contrasts is None or details.seconds is None:
        return [f"This run is from a release that did not score the original. Its export {describe_effect(results)}."]
    contrast, speedup = details.contrasts[IMPROVED], details.seconds[ORIGINAL] / details.seconds[IMPROVED]
    calls = rows[IMPROVED].network_calls
    first = (
        f"Against the original: {describe_contrast(contrast)}. It takes "
        f"{calls} network call{'s' * (calls > 1)} for {rows[ORIGINAL].network_calls}, and is "
        f"{speedup:.{int(speedup < 10)}f} times as fast."
    )
    if not details.accepted:
        return [
            first,
            f"Training added nothing beyond noise, so your own weights are exported, for {rows[IMPROVED].sampling}.",
        ]
    subject = "A fitted solver" if OLD_LOOP not in details.contrasts else "Training"
    added = _describe_change(details.contrasts[TRAINING], with_margin=False)
    return [first, f"{subject} against the best free sampler ({rows[BEST_SAMPLER].sampling}): {added}."]


def write_notes(results: Results) -> list[str]:
    """Return the sentences below the verdict: what to try, how the export may be used, and what limits the scores."""
    details, rows = results.improve, results.headline_rows()
    assert details is not None
    if details.contrasts is None:
        return []
    notes = []
    if details.outcome in ("worse", "unknown"):
        notes.append(f"What to try: {'; '.join(_list_advice(results, details))}.")
    if old_loop := details.contrasts.get(OLD_LOOP):
        notes.append(
            f"The new weights need their sampler ({rows[IMPROVED].sampling}), and give no valid densities. "
            f"In your old loop ({rows[ORIGINAL].sampling}), against the original: {describe_contrast(old_loop)}."
        )
    if details.latency:
        before, after = (format_number(1000 * details.latency[name]) for name in (ORIGINAL, IMPROVED))
        notes.append(f"One sample by itself takes {after} ms, where the original takes {before} ms.")
    if results.protocol.data.name in DRAWN_SOURCES:
        notes.append("The reference is the teacher's own samples, and no real data, so the best outcome is as good.")
    if details.is_test_seen:
        notes.append(
            "The data came without a test split, so your model was probably trained on these test examples. What it "
            "has memorised flatters it more than the export: for a score on new data, give a test split."
        )
    if old_loop and any(name.startswith("timm/") for name in details.trained_on or ()):
        notes.append(
            f"Training on {', '.join(details.trained_on or ())} flatters Inception's FID, and other ImageNet networks' "
            f"FD. Of the judges, {', '.join(details.independent_judges or ())} is unlike those."
        )
    copies = (details.copying or {}).get(IMPROVED)
    if copies and is_beyond_noise(max(0.0, copies.share - HELD_OUT_COPY_SHARE), copies.share_stderr):
        notes.append(
            f"{copies.share:.0%} of the samples lie unusually near one training example, where test examples have "
            f"{HELD_OUT_COPY_SHARE:.0%}, so some of the score may be copying."
        )
    if details.reduced:
        notes.append(f"To save time, the run scored with {format_overrides(details.reduced)}.")
    return notes


def describe_contrast(contrast: Contrast) -> str:
    """Return the outcome in a word or two, and a sentence on the scores that decide it, without its full stop."""
    return f"{contrast.outcome.replace('_', ' ')}. {_describe_change(contrast, with_margin=True)}"


def _describe_change(contrast: Contrast, with_margin: bool) -> str:
    """Return a phrase on the scores that decide `contrast`, such as "FD is −40% ± 3% (margin 9%)"."""
    changes = contrast.changes
    names = [METRIC] if METRIC in changes else [JUDGES, *([ENERGY] if ENERGY in changes else []), contrast.decisive]
    phrases = []
    for name in dict.fromkeys(names):
        change = changes[name]
        if name == METRIC:
            numbers = f"{format_number(-change.before)} → {format_number(-change.after, change.stderr)}"
            phrases.append(f"Your metric {numbers}" + f" (margin {change.margin:.2g})" * with_margin)
            continue
        unit, places = max(abs(change.before), 1e-12), int(name == ENERGY)
        label = {JUDGES: "FD", ENERGY: "energy score"}.get(name, f"FD in {name}")
        margin = f" (margin {change.margin / unit:.0%})" * with_margin
        phrases.append(f"{label} {change.loss / unit:+,.{places}%} ± {change.stderr / unit:,.{places}%}{margin}")
    return ", ".join(phrases)


def _list_advice(results: Results, details: ImproveDetails) -> list[str]:
    """Return what could turn a worse or an unknown outcome, from what the run has measured."""
    assert details.contrasts is not None
    rows, contrast = results.headline_rows(), details.contrasts[IMPROVED]
    change, improved, original = contrast.changes[contrast.decisive], rows[IMPROVED], rows[ORIGINAL]
    advice = []
    if details.outcome == "unknown":
        if contrast.decisive == METRIC:
            what = "trials in eval.metric"
        else:
            what = "samples (rfdistill evaluate eval.samples=…)"
            if results.protocol.data.name not in DRAWN_SOURCES:  # `evaluate` draws those by itself
                what += " and test examples"
        gap = abs(change.margin - change.loss)
        factor = math.ceil((SIGNIFICANT_STDERRS * change.stderr / gap) ** 2) if gap else 0
        advice.append(f"about {factor:,} times the {what} would tell" if factor > 1 else f"more {what} would tell")
        if change.loss <= change.margin:
            return advice
    if contrast.decisive == ENERGY:
        advice.append(
            "if your task has a score, give it as eval.metric, since it may forgive what the energy score sees"
        )
    if details.sampler_fixed and details.contrasts[BEST_SAMPLER].outcome in ("as_good", "better"):
        advice.append(f"leave eval.sampler unset, since your weights are as good with {rows[BEST_SAMPLER].sampling}")
    confirmation = details.confirmation
    if not details.accepted and confirmation and confirmation.images_needed and contrast.decisive != METRIC:
        advice.append(
            f"training took FD to {confirmation.gain:.2f} of the best sampler's, which needs about "
            f"{confirmation.images_needed:,} validation examples (data.validation) to confirm"
        )
    if details.accepted and details.candidate in (details.corrections or [])[-1:]:
        advice.append(f"a larger improve.budget than these {details.budget:,} passes goes on with {details.candidate}")
    if improved.variety is not None and original.variety and improved.variety < _LOW_VARIETY * original.variety:
        share = improved.variety / original.variety
        advice.append(
            f"the samples for one condition have {share:.0%} of the original's spread, which more calls restore"
        )
    advice.append(f"take eval.nfe={2 * results.headline.nfe}, or eval.nfe=auto for the fewest calls that are as good")
    return advice
