import numpy as np
import pytest
import torch
from support.samples import data_settings

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.images import ImageSet, normalize_pixels, quantize_pixels
from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.runtime import ranks
from rfdistill.storage.cache import Cache

IMAGES = ImageSet.from_arrays(np.arange(23 * 4, dtype=np.uint8).reshape(23, 1, 2, 2), np.arange(23))
CPU = torch.device("cpu")


def as_rank(monkeypatch, rank, size):
    monkeypatch.setattr(ranks, "rank", lambda: rank)
    monkeypatch.setattr(ranks, "size", lambda: size)


def test_digit_splits_are_disjoint_complete_and_seeded(tmp_path):
    def rows(seed):
        splits = load_splits(data_settings(split_seed=seed), Cache(tmp_path))
        return [part.rows.tolist() for part in (splits.train, splits.validation, splits.test)]

    assert sorted(row for part in rows(0) for row in part) == list(range(1797))
    assert rows(0) == rows(0) != rows(1)


def write_idx(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">i4").tobytes() + array.tobytes())


def test_fashion_mnist_validates_on_the_end_of_its_training_file(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 28, 28), np.uint8)
    for name, part in (("train", pixels[:30]), ("t10k", pixels[30:])):
        write_idx(tmp_path / f"FashionMNIST/raw/{name}-images-idx3-ubyte", part)
        write_idx(tmp_path / f"FashionMNIST/raw/{name}-labels-idx1-ubyte", np.arange(len(part), dtype=np.uint8) % 10)
    splits = load_splits(data_settings("fashion_mnist", tmp_path, validation=5), Cache(tmp_path))
    assert np.array_equal(splits.validation.read()[0][:, 0], pixels[25:30])
    assert np.array_equal(splits.test.read()[0][:, 0], pixels[30:])


def test_cifar10_is_read_through_torchvision_channels_first(tmp_path, monkeypatch):
    import pickle

    from torchvision.datasets import cifar

    monkeypatch.setattr(cifar, "check_integrity", lambda *_: True)  # made-up batches have other checksums
    rows = np.random.default_rng(0).integers(0, 256, (6, 4, 3072), np.uint8)
    folder = tmp_path / cifar.CIFAR10.base_folder
    folder.mkdir()
    for (name, _), data in zip(cifar.CIFAR10.train_list + cifar.CIFAR10.test_list, rows, strict=True):
        (folder / name).write_bytes(pickle.dumps({"data": data, "labels": [0, 1, 0, 1]}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": ["cat", "dog"]}))
    splits = load_splits(data_settings("cifar10", tmp_path, validation=4), Cache(tmp_path))
    assert np.array_equal(splits.test.read()[0], rows[5].reshape(4, 3, 32, 32))
    assert splits.sizes == {"train": 16, "validation": 4, "test": 4}


def test_a_failed_download_names_the_fix(tmp_path, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.FashionMNIST.mirrors", ["http://127.0.0.1:9/"])
    with pytest.raises(UserError, match=r"could not be downloaded.*data\.root"):
        load_splits(data_settings("fashion_mnist", tmp_path), Cache(tmp_path))


def test_every_byte_survives_the_trip_through_unit_range():
    pixels = torch.arange(256).byte()
    assert torch.equal(quantize_pixels(normalize_pixels(pixels)), pixels)


def test_a_student_sees_its_teachers_triples_and_an_epoch_sees_every_image():
    teacher, student = TrainingStream(IMAGES, (0,), 4), TrainingStream(IMAGES, (0,), 4, period=7)
    assert torch.equal(student.batch(9).x, teacher.batch(2).x)
    assert not torch.equal(teacher.batch(9).t, teacher.batch(2).t)
    assert not torch.equal(TrainingStream(IMAGES, (1,), 4).batch(2).t, teacher.batch(2).t)
    assert sorted(torch.cat([teacher.batch(step).labels for step in range(6)])[:23].tolist()) == list(range(23))


def test_ranks_together_draw_the_batch_of_one_process(monkeypatch):
    whole, parts = TrainingStream(IMAGES, (0,), 6, flips=True).batch(5), []
    for rank in range(3):
        as_rank(monkeypatch, rank, 3)
        parts.append(TrainingStream(IMAGES, (0,), 6, flips=True).batch(5))
    assert torch.equal(torch.cat([part.x for part in parts]), whole.x)


def test_a_pass_counts_each_image_once_on_any_number_of_ranks(monkeypatch):
    def rows():
        batches = list(EvaluationPass(IMAGES, (0,), 2, 4, CPU))
        return len(batches), [tuple(row.flatten().tolist()) for batch in batches for row in batch.x]

    alone, shares = rows()[1], []
    for rank in range(5):
        as_rank(monkeypatch, rank, 5)
        shares.append(rows())
    assert len({count for count, _ in shares}) == 1
    assert sorted(row for _, share in shares for row in share) == sorted(alone)
    assert len(alone) == 46


def test_a_grid_pass_uses_the_samplers_times():
    assert set(torch.cat([b.t for b in EvaluationPass(IMAGES, (0,), 4, 8, CPU, grid=4)]).tolist()) == {
        0,
        0.25,
        0.5,
        0.75,
    }


def test_sampled_labels_follow_the_training_proportions():
    images = ImageSet.from_arrays(np.zeros((8, 1, 1, 1), np.uint8), np.array([0, 0, 0, 0, 0, 0, 1, 1]))
    assert images.label_sequence(100).bincount().tolist() == [75, 25]
