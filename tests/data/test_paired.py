"""Samples keep their conditions, in whichever container they come."""

import io
import math

import numpy as np
import pyarrow as pa
import pytest
import torch
from PIL import Image
from pyarrow import parquet
from safetensors.numpy import save_file
from support.builders import make_data_settings

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.reading import read_conditions
from rfdistill.data.sources import load_splits
from rfdistill.data.space import RawValues
from rfdistill.errors import UserError
from rfdistill.storage.cache import Cache

RANDOM = np.random.default_rng(0)
LARGE = RANDOM.integers(0, 256, (40, 8, 8), dtype=np.uint8)
SMALL = LARGE[:, ::2, ::2].copy()
PATHS = RANDOM.normal(size=(40, 6, 2)).astype(np.float32)
LABELS = np.arange(40) % 2


def load(root, **settings):
    return load_splits(make_data_settings("folder", root, **settings), Cache(root.parent / "cache"))


def encode_png(image):
    Image.fromarray(image).save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def write_pictures(folder, images, rows=range(40)):
    for row in rows:
        (folder / str(LABELS[row])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(images[row]).save(folder / str(LABELS[row]) / f"{row}.png")


def write_pairs(container, folder):
    """Write the large and small images with their labels, and return the root and the settings that read them."""
    named, settings = {"hr": LARGE, "lr": SMALL, "label": LABELS}, {"samples": "hr", "conditions": {"low_res": "lr"}}
    root = folder / f"data.{container}"
    if container == "npz":
        np.savez_compressed(root, **named)
    elif container == "safetensors":
        save_file({**named, "hr": LARGE[:, None], "lr": SMALL[..., None]}, root)
    elif container == "parquet":
        columns = {name: [{"bytes": encode_png(image)} for image in named[name]] for name in ("hr", "lr")}
        parquet.write_table(pa.table({**columns, "label": LABELS, "caption": ["a", "b"] * 20}), root)
    else:
        write_pictures(root / "hr", LARGE)
        write_pictures(root / "lr", SMALL)
    return (root / "hr", {"conditions": {"low_res": "lr"}}) if container == "beside" else (root, settings)


@pytest.mark.parametrize("container", ["safetensors", "parquet", "inside", "beside"])
def test_every_container_gives_the_same_pairs(container, tmp_path):
    (root, settings), (clean_root, clean_settings) = (write_pairs(kind, tmp_path) for kind in (container, "npz"))
    splits = load(root, **settings)
    assert splits.to_record() == load(clean_root, **clean_settings).to_record() and splits.classes == ["0", "1"]
    for examples in (splits.train, splits.validation, splits.test):
        assert examples.read_conditions().tensors["low_res"].equal(examples.read()[0][..., ::2, ::2])


def test_splits_come_from_the_names_of_arrays_files_and_folders(tmp_path):
    np.savez(tmp_path / "one.npz", hr_train=LARGE[:30], hr_test=LARGE[30:], test_lr=SMALL[30:], train_lr=SMALL[:30])
    (tmp_path / "files").mkdir()
    for split, rows in (("train", range(30)), ("test", range(30, 40))):
        np.savez(tmp_path / "files" / f"{split}.npz", hr=LARGE[rows], lr=SMALL[rows])
        write_pictures(tmp_path / "folders" / split / "hr", LARGE, rows)
        write_pictures(tmp_path / "folders" / split / "lr", SMALL, rows)
    settings = {"samples": "hr", "conditions": {"low_res": "lr"}, "labels": "none"}
    one, *others = (load(tmp_path / name, **settings) for name in ("one.npz", "files", "folders"))
    assert {image.numpy().tobytes() for image in one.test.read()[0]} == {image.tobytes() for image in LARGE[30:]}
    assert all(other.to_record() == one.to_record() for other in others)


def test_values_and_their_conditions_stay_together_in_batches(tmp_path):
    parquet.write_table(pa.table({"path": PATHS.tolist(), "start": PATHS[:, 0].tolist()}), tmp_path / "a.parquet")
    train = RawValues().as_points(load(tmp_path / "a.parquet", conditions={"start": "start"}).train)
    stream = TrainingStream(train, (0,), batch_size=12, label_dropout=0.5)
    batches = [*stream.batch(3).split(3), *EvaluationPass(train, (0,), 2, 10, torch.device("cpu"))]
    for batch in batches:
        x1 = batch.x + (1 - batch.t)[:, None, None] * batch.u
        assert x1.shape[1:] == (6, 2) and torch.allclose(x1[:, 0], batch.labels.tensors["start"], atol=1e-5)
    assert 0 < sum(batch.labels.dropped.sum() for batch in batches[:3]) < 12


def test_other_conditions_are_other_data_and_no_copies(tmp_path):
    captions = RANDOM.normal(size=(80, 3))
    digests = set()
    for name, rows in (("a.npz", captions), ("b.npz", captions[::-1])):
        np.savez(tmp_path / name, image=np.concatenate([LARGE, LARGE]), caption=rows)
        splits = load(tmp_path / name, conditions={"text": "caption"})
        train, test = ({image.numpy().tobytes() for image in part.read()[0]} for part in (splits.train, splits.test))
        assert sum(splits.sizes.values()) == 80 and not train & test
        digests.add(splits.to_record()["digest"])
    assert len(digests) == 2


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        ({"a": PATHS, "b": PATHS}, {"kind": "values"}, "holds a, b: name the one .* in data.samples"),
        ({"a": PATHS}, {"conditions": {"start": "first"}}, "no array, column or folder first: use one of a"),
        ({"a": PATHS, "b": PATHS[1:]}, {"conditions": {"start": "b"}}, "b has 39 rows, and a has 40 rows"),
        (
            {"a": PATHS, "b": np.array(["cat"] * 40)},
            {"conditions": {"text": "b"}},
            "'cat' in row 1.*save a text's embedding",
        ),
        ({"a": PATHS, "b": np.array([{}] * 40)}, {"conditions": {"text": "b"}}, "pickled objects"),
        ({"a": PATHS * math.inf}, {"samples": "a"}, "NaN or infinite"),
        ({"a": LARGE / 255}, {"samples": "a"}, "data.kind=images or data.kind=values"),
        ({"a": PATHS}, {"samples": "a", "image_size": [8]}, "data.image_size has no effect"),
        ({"a": LARGE, "b": SMALL}, {"conditions": {"low_res": "b"}, "flips": True}, "not their conditions"),
        ({"a": LARGE, "b": SMALL}, {"conditions": "b"}, "as in data.conditions="),
    ],
)
def test_bad_arrays_are_refused_by_name(arrays, settings, message, tmp_path):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(UserError, match=message):
        load(tmp_path / "data.npz", **settings)


def test_a_sample_without_its_file_is_named(tmp_path):
    root, settings = write_pairs("inside", tmp_path)
    (root / "lr/1/7.png").unlink()
    with pytest.raises(UserError, match=r"7\.png has no 1/7 in lr, for low_res"):
        load(root, **settings)


def test_requested_conditions_are_read_as_the_datas_are(tmp_path):
    np.savez(tmp_path / "one.npz", start=PATHS[0, 0], goal=PATHS[0, -1].astype(float))
    one_row = read_conditions(tmp_path / "one.npz", {"start": (2,), "goal": (2,)})
    assert one_row["goal"].equal(torch.from_numpy(PATHS[:1, -1]))
    write_pictures(tmp_path / "small", SMALL, rows=[0, 2])
    assert read_conditions(tmp_path / "small", {"low_res": (1, 4, 4)})["low_res"].equal(
        torch.from_numpy(SMALL[[0, 2], None])
    )
