"""MNIST's IDX files and CIFAR's binary batches give the same data as the same images in a .npz file."""

import gzip
import pickle
import shutil
import struct

import numpy as np
import pytest
from PIL import Image
from support.image_folders import CLASS_NAMES, COUNT, LABELS, PIXELS, write_class_folders

from rfdistill.errors import UserError

TRAIN, TEST = slice(0, 48), slice(48, COUNT)
CIFAR = np.random.default_rng(2).integers(0, 256, (COUNT, 3, 32, 32), np.uint8)


@pytest.fixture
def digest_of(load_folder, tmp_path):
    """Return a function that gives the digest of the data at a path, or of arrays that it saves as a .npz file."""

    def compute(source, **changes):
        if isinstance(source, dict):
            np.savez(tmp_path / "same.npz", **source)
            source = tmp_path / "same.npz"
        return load_folder(source, **changes).to_record()["digest"]

    return compute


def split_arrays(pixels, labels=LABELS):
    return {"x_train": pixels[TRAIN], "y_train": labels[TRAIN], "x_test": pixels[TEST], "y_test": labels[TEST]}


def encode_idx(array):
    return struct.pack(f">{array.ndim + 1}i", 0x800 + array.ndim, *array.shape) + array.astype(np.uint8).tobytes()


def write_idx(root, pattern="{split}-{content}-idx{axes}-ubyte", pack=bytes):
    for split, rows in (("train", TRAIN), ("t10k", TEST)):
        for content, array in (("images", PIXELS[rows]), ("labels", LABELS[rows])):
            path = root / pattern.format(split=split, content=content, axes=array.ndim)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pack(encode_idx(array)))
    return root


PLAIN = ("{split}-{content}-idx{axes}-ubyte", bytes)
GZIPPED = (PLAIN[0] + ".gz", gzip.compress)
DOTTED = ("{split}-{content}.idx{axes}-ubyte", bytes)
IDX_LAYOUTS = {
    "gzipped": [GZIPPED],
    "dotted": [DOTTED],
    "unpacked by a browser": [(GZIPPED[0], bytes)],
    "torchvision": [(f"MNIST/raw/{pattern}", pack) for pattern, pack in (PLAIN, GZIPPED)],
    "kaggle": [DOTTED, (f"{PLAIN[0]}/{PLAIN[0]}", bytes)],
    "with a prefix": [(f"emnist-digits-{PLAIN[0]}", bytes)],
}


@pytest.mark.parametrize("layout", IDX_LAYOUTS)
def test_idx_files_give_the_same_data_as_arrays(digest_of, load_folder, tmp_path, layout):
    for pattern, pack in IDX_LAYOUTS[layout]:
        root = write_idx(tmp_path / "idx", pattern, pack)
    assert digest_of(root) == digest_of(split_arrays(PIXELS))
    assert load_folder(root).source.startswith(f"{COUNT} images")


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_idx_files_are_read_inside_an_archive(digest_of, tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "packed", kind, write_idx(tmp_path / "idx", *GZIPPED))
    assert digest_of(archive) == digest_of(split_arrays(PIXELS))


@pytest.mark.parametrize(("split", "rows"), [("train", TRAIN), ("t10k", TEST)])
def test_one_idx_file_is_read_with_its_labels(digest_of, tmp_path, split, rows):
    root = write_idx(write_idx(tmp_path / "idx"), *GZIPPED)
    labels = LABELS[rows] % 2  # so that the 12 test images leave every class some for training
    for path in root.glob(f"{split}-labels*"):
        path.write_bytes(encode_idx(labels))
    assert digest_of(root / f"{split}-images-idx3-ubyte.gz") == digest_of({"x": PIXELS[rows], "y": labels})


def test_binary_files_yield_to_a_converted_data_set_but_not_to_a_preview(digest_of, load_folder, tmp_path):
    root = write_idx(tmp_path / "idx")
    Image.fromarray(PIXELS[0]).save(root / "preview.png")
    assert digest_of(root) == digest_of(split_arrays(PIXELS))
    assert "preview.png are left out" in load_folder(root).notes[0]
    (root / "preview.png").unlink()
    assert digest_of(write_class_folders(root)) == digest_of({"x": PIXELS, "y": LABELS})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train-images-idx3-ubyte", encode_idx(PIXELS[TRAIN])[:-1], "not a whole IDX file .it is cut short"),
        ("train-images-idx3-ubyte", gzip.compress(encode_idx(PIXELS[TRAIN]))[:-8] + bytes(8), "not a whole IDX"),
        ("train-images-idx3-ubyte", b"<html>Not found", "not a whole IDX file"),
        ("train-labels-idx1-ubyte", encode_idx(LABELS), "60 labels for the 48 images"),
        ("train-images-idx3-ubyte.gz", encode_idx(PIXELS), "named alike but differ"),
        ("other-train-images-idx3-ubyte", encode_idx(PIXELS), "two data sets"),
        ("val-labels-idx1-ubyte", encode_idx(LABELS), "no IDX file of images is named like it"),
    ],
    ids=["cut", "checksum", "page", "count", "copies", "sets", "orphan"],
)
def test_damaged_or_mixed_idx_files_are_refused(load_folder, tmp_path, name, content, message):
    (write_idx(tmp_path / "idx") / name).write_bytes(content)
    with pytest.raises(UserError, match=message):
        load_folder(tmp_path / "idx")


def write_cifar(root, rows_by_name, *label_bytes):
    root.mkdir(parents=True)
    table = np.column_stack([*label_bytes, CIFAR.reshape(COUNT, -1)]).astype(np.uint8)
    for name, rows in rows_by_name.items():
        (root / name).write_bytes(table[rows].tobytes())
    return root


def test_cifar10_batches_give_the_same_data_as_arrays(digest_of, load_folder, tmp_path):
    batches = {"data_batch_1.bin": slice(0, 24), "data_batch_2.bin": slice(24, 48), "test_batch.bin": TEST}
    root, expected = write_cifar(tmp_path / "data/cifar-10-batches-bin", batches, LABELS), split_arrays(CIFAR)
    assert digest_of(root) == digest_of(expected)
    (root / "batches.meta.txt").write_text("\n".join(CLASS_NAMES[::-1]) + "\n\n", "utf-8")
    archive = shutil.make_archive(tmp_path / "cifar-10-binary", "gztar", root.parent)
    assert digest_of(archive) == digest_of(expected)
    assert load_folder(archive).classes == load_folder(root / "data_batch_1.bin").classes == CLASS_NAMES[::-1]
    (root / "test_batch.bin").write_bytes(bytes(5000))
    with pytest.raises(UserError, match=r"test_batch\.bin is not a whole CIFAR batch"):
        load_folder(root)


def test_cifar100_gives_its_fine_labels_unless_asked_for_the_coarse(digest_of, load_folder, tmp_path):
    root = write_cifar(tmp_path / "cifar", {"train.bin": TRAIN, "test.bin": TEST}, LABELS // 2, LABELS)
    (root / "fine_label_names.txt").write_text("\n".join(CLASS_NAMES), "utf-8")
    (root / "coarse_label_names.txt").write_text("insects\nfood\n")
    assert digest_of(root) == digest_of(split_arrays(CIFAR))
    assert digest_of(root, label_column="superclass") == digest_of(split_arrays(CIFAR, LABELS // 2))
    assert load_folder(root, label_column="superclass").classes == ["insects", "food"]


@pytest.mark.parametrize("name", ["data_batch_1", "train"])
def test_cifars_pickles_are_refused_with_the_version_to_use(load_folder, tmp_path, name):
    (tmp_path / "python").mkdir()
    (tmp_path / "python" / name).write_bytes(pickle.dumps({"labels": [0]}, protocol=2))
    archive = shutil.make_archive(tmp_path / "cifar-python", "gztar", tmp_path / "python")
    for root in (tmp_path / "python", tmp_path / "python" / name, archive):
        with pytest.raises(UserError, match=r"Python version.*cifar-10-binary\.tar\.gz"):
            load_folder(root)
