"""Times FD, KID, precision and recall for 10,000 × 2,048 features against torch-fidelity's routines."""

from functools import partial

import torch
from torch import Tensor
from torch_fidelity import metric_fid, metric_kid, metric_prc

from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from scripts.bench.harness import Harness, Timing, print_ratio

ROWS, DIMENSIONS, SUBSETS = 10_000, 2048, 100


def _make_features(name: str, rows: int = ROWS) -> Tensor:
    """Return random features seeded by `name`: positive and correlated, with a falling spectrum, like Inception's."""
    mixing = (
        torch.randn(256, DIMENSIONS, generator=keys.make_generator(("mixing",))) / torch.arange(1, 257)[:, None] ** 0.8
    )
    offset = 0.1 if name == "samples" else 0.0
    random, features = keys.make_generator((name,)), torch.empty(rows, DIMENSIONS)
    for block in features.split(2000):
        noise = 0.05 * torch.randn(block.shape, generator=random)
        block.copy_((torch.randn(len(block), 256, generator=random) @ mixing + noise + offset).relu())
    return features


def _measure_torch_fidelity(harness: Harness) -> tuple[dict[str, float], float, float]:
    """Score synthetic features once with torch-fidelity, and return the scores, seconds and peak megabytes."""
    samples, real, scores = _make_features("samples"), _make_features("real"), {}
    statistics = metric_fid.fid_features_to_statistics(real.double())
    values, vectors = torch.linalg.eigh(torch.as_tensor(statistics["sigma"]))

    def score() -> None:
        sample_statistics = metric_fid.fid_features_to_statistics(samples.double())
        fid = metric_fid.fid_statistics_to_metric(sample_statistics, statistics, verbose=False)
        scores["fd"] = fid[metric_fid.KEY_METRIC_FID]
        kid = metric_kid.kid_features_to_metric(samples.double(), real.double(), kid_subsets=SUBSETS, verbose=False)
        coverage = metric_prc.prc_features_to_metric(
            samples, real, save_cpu_ram=True, prc_batch_size=500, verbose=False
        )
        scores.update(
            kid=kid[metric_kid.KEY_METRIC_KID_MEAN], precision=coverage["precision"], recall=coverage["recall"]
        )
        # torch-fidelity has no error bar for FD. This SVD stands for its cost.
        centered = samples.double() - samples.double().mean(0)
        torch.linalg.svd(centered @ (vectors * values.clamp(min=0).sqrt()), full_matrices=False)

    return scores, *harness.measure(score)


def _measure_rfdistill(rows: int, repeats: int, harness: Harness) -> tuple[dict[str, float], list[tuple[float, float]]]:
    """Score `rows` synthetic features `repeats` times, and return the scores and each time's seconds and megabytes."""
    samples = _make_features("samples", rows)
    reference = ReferenceFeatures(_make_features("real", rows), harness.device)
    scores: dict[str, float] = {}

    def score() -> None:
        scores.update(
            fd=reference.estimate_fd(samples, None).value, **reference.compute_kid_precision_recall(samples, SUBSETS)
        )

    return scores, [harness.measure(score) for _ in range(repeats)]


def run(harness: Harness) -> None:
    """Print the time ratios, how far the libraries' scores differ, and rfdistill's cost at five times the size."""
    baseline, first, further = Timing(), Timing(), Timing()
    for _ in range(harness.long_repeats):
        expected, *measured = harness.run_in_subprocess(_measure_torch_fidelity)
        baseline.add(*measured)
        scores, (once, again) = harness.run_in_subprocess(partial(_measure_rfdistill, ROWS, 2))
        first.add(*once)
        further.add(*again)
    print_ratio("Scoring a row, torch-fidelity / ours", baseline, further)
    print_ratio("The same, with ours factoring the reference first", baseline, first)
    difference = max(abs(scores[key] / expected[key] - 1) for key in scores)
    print(f"The scores differ by at most {difference:.1e} relative.")
    ((seconds, megabytes),) = harness.run_in_subprocess(partial(_measure_rfdistill, 5 * ROWS, 1))[1]
    print(f"A first row of {5 * ROWS:,} against as many: {seconds:.0f} s, peak {megabytes:.0f} MB", flush=True)
