"""What `improve` gained, in words. Every figure is against the teacher's best free sampler."""

from statistics import geometric_mean

from rfdistill.report.tables import format_number
from rfdistill.results.details import HELD_OUT_COPY_SHARE, ImproveDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER
from rfdistill.results.rows import Row, is_beyond_noise


def compute_gain(results: Results, method: str = "improved", against: str = BEST_SAMPLER) -> float:
    """The geometric mean over the judges of FD over that of `against`."""
    assert results.improve is not None
    rows = [results.headline_rows(name) for name in results.improve.judges or ()]
    return geometric_mean(max(own[method].fd, 1e-12) / max(own[against].fd, 1e-12) for own in rows)


def _change(best: Row, row: Row) -> str:
    change, stderr = row.fd - best.fd, row.fd_vs_best_stderr or 0.0
    return (
        f"{row.fd_name} {format_number(best.fd)} → {format_number(row.fd)} ({100 * change / max(best.fd, 1e-12):+.0f}%, "
        f"{'beyond' if is_beyond_noise(change, stderr) else 'within'} noise; floor {format_number(row.fd_floor)})"
    )


def _refusal(details: ImproveDetails, rows: dict[str, Row]) -> list[str]:
    teacher, best, exported = rows["teacher"], rows[BEST_SAMPLER], rows["improved"]
    sentences = [
        f"No correction beat the teacher's {'own' if details.sampler_fixed else 'best'} sampler beyond noise on "
        f"validation data, so the teacher is exported unchanged, for {exported.sampling}."
    ]
    if best.sampling != teacher.sampling:
        sentences.append(
            f"The free sampler is all there is to gain: {best.fd_name} is {format_number(best.fd)} with {best.sampling}, and "
            f"{format_number(teacher.fd)} with {teacher.sampling}."
        )
    if (found := details.confirmation) and found.images_needed:
        sentences.append(
            f"There are too few images to tell: the best candidate had {format_number(found.gain, found.gain_stderr)} of that "
            f"FD on {found.images} of them, and confirming it needs about {found.images_needed:,} validation images "
            "(data.validation), with improve.confirm_samples raised in step."
        )
    return sentences


def describe_improvement(results: Results, details: ImproveDetails) -> str:
    rows, judges = results.headline_rows(), details.judges or []
    if not details.accepted:
        return " ".join(_refusal(details, rows))
    best, improved = rows[BEST_SAMPLER], rows["improved"]
    changes = (_change(own[BEST_SAMPLER], own["improved"]) for own in map(results.headline_rows, judges))
    part = (
        "features that its choices were made in" if details.features in judges else "features that it was not tuned on"
    )
    sentences = [
        f"At {improved.network_calls} network calls, the improved network has {compute_gain(results):.2f} of the FD of the "
        f"teacher's best sampler ({best.sampling}), in {part}: {'; '.join(changes)}.",
        f"It is made for {improved.sampling}.",
    ]
    if details.sampler_fixed and best.sampling != rows["teacher"].sampling:
        sentences.append(
            f"Against the teacher under that fixed sampler, it has {compute_gain(results, against='teacher'):.2f}."
        )
    if "finetune" in rows:
        sentences.append(f"Training on for the same compute has {compute_gain(results, 'finetune'):.2f}.")
    if details.copying:
        before, after = details.copying[BEST_SAMPLER], details.copying["improved"]
        copies = after.share > HELD_OUT_COPY_SHARE and is_beyond_noise(
            after.share - HELD_OUT_COPY_SHARE, after.share_stderr
        )
        sentences.append(
            f"Samples unusually near one training image: {before.share:.0%} before and {after.share:.0%} after, "
            f"where held-out images have {HELD_OUT_COPY_SHARE:.0%}"
            + (", so some of the gain may be copying." if copies else ".")
        )
    return " ".join(sentences)
