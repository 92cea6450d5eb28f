"""One row's scores for 10,000 × 2,048 features, against torch-fidelity's routines with an SVD for the error bar."""

from functools import partial

import torch
from torch import Tensor
from torch_fidelity import metric_fid, metric_kid, metric_prc

from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from scripts.bench.harness import Bench, Timing, report

ROWS, DIMENSIONS, SUBSETS = 10_000, 2048, 100


def _features(name: str, rows: int = ROWS) -> Tensor:
    """Positive and correlated, with a falling spectrum, as Inception's are."""
    mixing = (
        torch.randn(256, DIMENSIONS, generator=keys.make_generator(("mixing",))) / torch.arange(1, 257)[:, None] ** 0.8
    )
    random, features = keys.make_generator((name,)), torch.empty(rows, DIMENSIONS)
    for block in features.split(2000):
        noise = 0.05 * torch.randn(block.shape, generator=random)
        block.copy_(
            (torch.randn(len(block), 256, generator=random) @ mixing + noise + 0.1 * (name == "samples")).relu()
        )
    return features


def _fidelity(bench: Bench) -> tuple[dict[str, float], float, float]:
    samples, real, found = _features("samples"), _features("real"), {}
    statistics = metric_fid.fid_features_to_statistics(real.double())
    values, vectors = torch.linalg.eigh(torch.as_tensor(statistics["sigma"]))

    def row() -> None:
        own = metric_fid.fid_features_to_statistics(samples.double())
        found["fd"] = metric_fid.fid_statistics_to_metric(own, statistics, verbose=False)[metric_fid.KEY_METRIC_FID]
        kid = metric_kid.kid_features_to_metric(samples.double(), real.double(), kid_subsets=SUBSETS, verbose=False)
        coverage = metric_prc.prc_features_to_metric(
            samples, real, save_cpu_ram=True, prc_batch_size=500, verbose=False
        )
        found.update(
            kid=kid[metric_kid.KEY_METRIC_KID_MEAN], precision=coverage["precision"], recall=coverage["recall"]
        )
        torch.linalg.svd((samples.double() - samples.double().mean(0)) @ (vectors * values.clamp(min=0).sqrt()), False)

    return found, *bench.measure(row)


def _ours(rows: int, repeats: int, bench: Bench) -> tuple[dict[str, float], list[tuple[float, float]]]:
    samples, reference, found = _features("samples", rows), ReferenceFeatures(_features("real", rows), bench.device), {}

    def row() -> None:
        found.update(
            fd=reference.estimate_fd(samples, None).value, **reference.compute_kid_precision_recall(samples, SUBSETS)
        )

    return found, [bench.measure(row) for _ in range(repeats)]


def run(bench: Bench) -> None:
    theirs, first, further = Timing(), Timing(), Timing()
    for _ in range(bench.long_repeats):
        expected, *measured = bench.apart(_fidelity)
        theirs.add(*measured)
        found, (once, again) = bench.apart(partial(_ours, ROWS, 2))
        first.add(*once)
        further.add(*again)
    report("Scoring a row, torch-fidelity / ours", theirs, further)
    report("The same, with ours factoring the reference first", theirs, first)
    print(f"The scores differ by at most {max(abs(found[key] / expected[key] - 1) for key in found):.1e} relative.")
    ((seconds, megabytes),) = bench.apart(partial(_ours, 5 * ROWS, 1))[1]
    print(f"A first row of {5 * ROWS:,} against as many: {seconds:.0f} s, peak {megabytes:.0f} MB", flush=True)
