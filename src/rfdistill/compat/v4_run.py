"""How runs of format versions 1 to 4, which stored no splits, divided a user's data and judged samples of values.

Such a run goes on with both, so that it keeps its held-out examples and never compares an old score with a new one.
"""

import hashlib
from dataclasses import replace

import numpy as np
import torch

from rfdistill.data.examples import Examples, Partition
from rfdistill.data.images import ImageSet, default_split_size
from rfdistill.data.sources import SOURCES, DataSource
from rfdistill.data.split_names import SPLITS, UNUSED
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.sliced import SlicedReference
from rfdistill.evaluation.value_judges import MAX_EXAMPLES, flatten_values
from rfdistill.results.rows import SLICED
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache


def read_examples(source: DataSource | None, settings: DataSettings, cache: Cache) -> Examples:
    """Read the examples with `source`, or as the settings say, to be divided by the rule of those versions."""
    if settings.name != "folder":
        return SOURCES[settings.name](settings, cache)
    return replace((source or SOURCES["folder"])(replace(settings, groups="none"), cache), divide=_divide)


def _divide(examples: Examples, settings: DataSettings) -> Partition:
    """Drop all equal rows but one, sort the others by a hash of their samples, and hold out the last."""
    hashes, named, labels = examples.hashes.astype(str).tolist(), examples.named_splits.tolist(), examples.labels
    row_by_hash: dict[str, int] = {}
    usable = (row for row, split in enumerate(named) if split != UNUSED)
    for row in sorted(usable, key=lambda row: (-SPLITS.index(named[row]), labels[row])):
        row_by_hash.setdefault(hashes[row], row)

    def locate(row: int) -> tuple[bytes, str]:
        sample, _, conditions = hashes[row].partition(":")
        return hashlib.sha256(f"{settings.split_seed}{sample}".encode()).digest(), conditions

    order = sorted(row_by_hash.values(), key=locate)
    rows = {name: np.array([row for row in order if named[row] == name], dtype=int) for name in SPLITS}
    if examples.classes and (labels[rows["validation"]] < 0).any():
        rows["test"] = rows["test"] if len(rows["test"]) else rows["validation"]
        rows["validation"] = rows["train"][:0]
    given, total = [name for name in SPLITS[1:] if len(rows[name])], len(rows["train"])

    def hold_out(name: str, count: int) -> None:
        rows["train"], rows[name] = rows["train"][:-count], rows["train"][-count:]

    if "test" not in given:
        hold_out("test", default_split_size(total, 0.15, 10_000))
    elif examples.classes and (labels[rows["test"]] < 0).any():
        hold_out("labelled_test", default_split_size(total, 0.15, 5000))
    if "validation" not in given:
        hold_out("validation", settings.validation or default_split_size(total, 0.15, 5000))
    rule = f"split folders where present, else a hash of the pixels with data.split_seed={settings.split_seed}"
    note = "An earlier release began this run, so it keeps that release's splits and scores: equal rows count once."
    return Partition(rows, rule, given, [note] if len(order) < len(named) or not examples.images.holds_images else [])


def build_value_extractor(name: str, train: ImageSet, device: torch.device) -> FeatureExtractor:
    """Return the extractor "values" or "sliced" of those versions, which gave a constant column a large weight."""
    examples = train[:MAX_EXAMPLES]
    rows = torch.cat([flatten_values(batch) for batch in examples.iter_batches(256)])
    variances = rows.var(0)
    mean, scale = rows.mean(0).to(device), (variances + 1e-4 * variances.mean() + 1e-12).rsqrt().to(device)
    reference_class = SlicedReference if name == SLICED else ReferenceFeatures
    return FeatureExtractor(
        name,
        examples.digest,
        lambda x: (flatten_values(x) - mean) * scale,
        device,
        is_small=True,
        reference_class=reference_class,
    )
