"""The built-in data sets are read and split as documented."""

import pickle

import numpy as np
import pytest
from PIL import Image, ImageOps
from support.builders import make_data_settings

from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.storage.cache import Cache


def test_digit_splits_are_disjoint_complete_and_seeded(tmp_path):
    def split_rows(seed):
        splits = load_splits(make_data_settings(split_seed=seed), Cache(tmp_path))
        return [part.rows.tolist() for part in (splits.train, splits.validation, splits.test)]

    assert sorted(row for part in split_rows(0) for row in part) == list(range(1797))
    assert split_rows(0) == split_rows(0) != split_rows(1)


def write_idx(path, array):
    """Write an array of bytes in MNIST's IDX format."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">i4").tobytes() + array.tobytes())


def test_fashion_mnist_validates_on_the_end_of_its_training_file(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 28, 28), np.uint8)
    for name, part in (("train", pixels[:30]), ("t10k", pixels[30:])):
        write_idx(tmp_path / f"FashionMNIST/raw/{name}-images-idx3-ubyte", part)
        write_idx(tmp_path / f"FashionMNIST/raw/{name}-labels-idx1-ubyte", np.arange(len(part), dtype=np.uint8) % 10)
    splits = load_splits(make_data_settings("fashion_mnist", tmp_path, validation=5), Cache(tmp_path))
    assert np.array_equal(splits.validation.read()[0][:, 0], pixels[25:30])
    assert np.array_equal(splits.test.read()[0][:, 0], pixels[30:])


def test_cifar10_is_read_through_torchvision_channels_first(tmp_path, monkeypatch):
    from torchvision.datasets import cifar

    monkeypatch.setattr(cifar, "check_integrity", lambda *_: True)  # made-up batches have other checksums
    rows = np.random.default_rng(0).integers(0, 256, (6, 4, 3072), np.uint8)
    folder = tmp_path / cifar.CIFAR10.base_folder
    folder.mkdir()
    for (name, _), data in zip(cifar.CIFAR10.train_list + cifar.CIFAR10.test_list, rows, strict=True):
        (folder / name).write_bytes(pickle.dumps({"data": data, "labels": [0, 1, 0, 1]}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": ["cat", "dog"]}))
    splits = load_splits(make_data_settings("cifar10", tmp_path, validation=4), Cache(tmp_path))
    assert np.array_equal(splits.test.read()[0], rows[5].reshape(4, 3, 32, 32))
    assert splits.sizes == {"train": 16, "validation": 4, "test": 4}


def test_a_failed_download_names_the_fix(tmp_path, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.FashionMNIST.mirrors", ["http://127.0.0.1:9/"])
    with pytest.raises(UserError, match=r"could not be downloaded.*data\.root"):
        load_splits(make_data_settings("fashion_mnist", tmp_path), Cache(tmp_path))


@pytest.mark.parametrize(("size", "channels"), [([12], None), ([6, 4], 3), (None, 3)])
def test_built_in_images_are_resized_and_converted(tmp_path, size, channels):
    plain = load_splits(make_data_settings(), Cache(tmp_path))
    changed = load_splits(make_data_settings(image_size=size, channels=channels), Cache(tmp_path))
    height, width = (size or [8])[0], (size or [8])[-1]
    (before, labels), (after, new_labels) = (splits.full_train[-20:].read() for splits in (plain, changed))
    fitted = [ImageOps.fit(Image.fromarray(image[0]), (width, height), Image.LANCZOS) for image in before.numpy()]
    assert np.array_equal(after, np.stack([fitted] * (channels or 1), 1)) and np.array_equal(labels, new_labels)
    notes = " ".join(changed.notes)
    assert (f"1797 images are resized and centre-cropped to {height} × {width}" in notes) == bool(size)
    assert ("converted to RGB" in notes) == bool(channels)


def test_asking_for_a_data_sets_own_shape_changes_nothing(tmp_path):
    plain = load_splits(make_data_settings(), Cache(tmp_path))
    same = load_splits(make_data_settings(image_size=[8], channels=1), Cache(tmp_path))
    assert same.to_record() == plain.to_record() and not same.notes and not list(tmp_path.iterdir())
