"""A run of format version 1 to 4 keeps the splits and the judges that it began with."""

import numpy as np
import pytest
import torch
from support.builders import make_data_settings

from rfdistill.compat import v4_run
from rfdistill.data.images import ImageSet
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.value_judges import build_value_extractor
from rfdistill.runs.directory import open_run_directory
from rfdistill.runs.inputs import load_run_splits
from rfdistill.runs.job import Job
from rfdistill.storage.cache import Cache

# As the last release of format version 4 computed them.
DIGESTS = {
    "ordinary": "deb9e92bd81e8e24",
    "copies": "654133a99678b2dc",
    "unlabelled test": "e54b6bd0bf82bda9",
    "repeats": "fafc447eb2c7e8ad",
    "series": "ab86621321b87829",
}


def make_arrays(case):
    """Return the arrays of a data set, and the settings that read them."""
    random = np.random.RandomState(0)  # its stream never changes
    x, pictures = random.normal(size=(300, 3)), random.randint(0, 256, (60, 8, 8)).astype(np.uint8)
    return {
        "ordinary": ({"x": pictures, "y": np.arange(60) % 3}, {}),
        "copies": ({"x": pictures[np.arange(90) % 50], "episode": np.arange(90) // 9}, {}),
        "unlabelled test": ({"x_train": pictures, "y_train": np.arange(60) % 3, "x_test": pictures[50:]}, {}),
        "repeats": ({"x": x.round(), "c": x[::-1] > 0}, {"conditions": {"c": "c"}}),
        "series": ({"x": x.cumsum(0), "episode": np.arange(300) // 20}, {"samples": "x", "validation": 30}),
    }[case]


@pytest.mark.parametrize("case", DIGESTS)
def test_an_old_run_keeps_its_splits_and_ordinary_images_have_them_still(case, tmp_path):
    arrays, changes = make_arrays(case)
    np.savez(tmp_path / "a.npz", **arrays)
    (tmp_path / "old").mkdir()
    (tmp_path / "old/run.json").write_text('{"format_version": 4, "identity": {}}')
    settings, cache = make_data_settings("folder", tmp_path / "a.npz", **changes), Cache(tmp_path / "cache")
    old, new = (load_run_splits(settings, cache, tmp_path / out).to_record()["digest"] for out in ("old", "new"))
    assert old == DIGESTS[case] and (new == old) == (case in ("ordinary", "unlabelled test"))


def test_the_old_judge_of_values_has_its_digest_and_the_new_one_another():
    train = ImageSet.from_arrays(make_arrays("series")[0]["x"].astype(np.float32), None)
    old, new = (
        build("values", train, torch.device("cpu")) for build in (v4_run.build_value_extractor, build_value_extractor)
    )
    assert old.digest == train.digest != new.digest and old.reference_class is ReferenceFeatures


def test_a_new_run_stores_its_splits_and_a_restart_takes_them(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", **make_arrays("series")[0])
    settings, cache = make_data_settings("folder", tmp_path / "a.npz", samples="x"), Cache(tmp_path / "cache")
    first = load_run_splits(settings, cache, out := tmp_path / "run")
    with open_run_directory(Job("run", {}, out), {}, splits=first.file_content):
        monkeypatch.setattr("rfdistill.data.reading.divide_examples", v4_run._divide)  # as a later rule
        assert load_run_splits(settings, cache, out).to_record() == first.to_record()
        assert load_run_splits(settings, cache, None).test.digest != first.test.digest
