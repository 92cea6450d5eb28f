"""Data that unpacks beyond the limits is refused quickly and in little memory, and leaves nothing behind."""

import gzip
import io
import json
import re
import resource
import tarfile
import time
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from numpy.lib import format as npy
from PIL import Image
from pyarrow import parquet
from safetensors.numpy import save_file
from support.image_folders import PIXELS, write_flat_folder

from rfdistill.data.in_memory import write_examples
from rfdistill.errors import UserError

LIMIT, HUGE = 100_000, 2**33
VALUES = {"kind": "values"}


@contextmanager
def capped(seconds=3, extra_bytes=2**30):
    """Let the block take only this much more address space, and fail if it takes more processor time."""
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before, start = resource.getrlimit(resource.RLIMIT_AS), time.process_time()
    resource.setrlimit(resource.RLIMIT_AS, (used + extra_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert time.process_time() - start < seconds


def announce_npy(*shape):
    """Return the start of a .npy file of bytes with this shape."""
    npy.write_array_header_1_0(header := io.BytesIO(), {"descr": "|u1", "fortran_order": False, "shape": shape})
    return header.getvalue() + bytes(1000)


def announce_idx(*shape):
    return gzip.compress(bytes([0, 0, 8, len(shape)]) + np.array(shape, ">u4").tobytes() + PIXELS.tobytes())


def write_container(case, root):
    """Write data that unpacks to more than `LIMIT` into the folder `root`, and return the settings that read it."""
    if case.startswith(("npz", "npy")):
        members = {"x.npy": announce_npy(HUGE // 64, 8, 8)}
        if case.endswith("labels"):
            np.save(images := io.BytesIO(), PIXELS)
            members = {"x.npy": images.getvalue(), "labels.npy": announce_npy(60, HUGE // 60)}
        if case.startswith("npy"):
            for name, content in members.items():
                (root / name).write_bytes(content)
        else:
            with zipfile.ZipFile(root / "a.npz", "w", zipfile.ZIP_STORED if "stored" in case else 8) as archive:
                for name, content in members.items():
                    archive.writestr(name, content)
        return VALUES if case.endswith("values") else {}
    if case == "safetensors":
        save_file({"x": np.zeros((1000, 100), np.float32)}, root / "a.safetensors")
        return VALUES
    if case == "widened":  # to int64, once it is read
        np.savez(root / "a.npz", x=np.zeros((60, 2), np.float32), tokens=np.zeros((60, 1000), np.int8))
        return {"conditions": {"tokens": "tokens"}}
    if case == "parquet values":
        parquet.write_table(pa.table({"x": [[0.0] * 100] * 1000}), root / "a.parquet")
        return VALUES
    if case.startswith("parquet"):  # one cell, stored once, fills every row
        cells = pa.DictionaryArray.from_arrays(pa.array([0] * 20_000, pa.int32()), pa.array([bytes(90_000)]))
        parquet.write_table(pa.table({"image": cells}), root / "a.parquet", store_schema=False)
        return {"max_bytes": 10**6} | ({"samples": "image"} if case.endswith("named") else {})
    if case.startswith("idx"):
        shape = PIXELS.shape if case == "idx labels" else (HUGE // 64, 8, 8)
        (root / "train-images-idx3-ubyte.gz").write_bytes(announce_idx(*shape))
        if case == "idx labels":
            (root / "train-labels-idx1-ubyte.gz").write_bytes(announce_idx(60, HUGE // 60))
        if case == "idx twice":
            (root / "train-images-idx3-ubyte").write_bytes(announce_idx(*shape))
    elif case == "tar":
        (member := tarfile.TarInfo("0.png")).size = HUGE
        (root / "a.tar.gz").write_bytes(gzip.compress(member.tobuf()))
    elif case == "table":
        (write_flat_folder(root) / "labels.csv").write_text("0000.png,1\n" * LIMIT)
    elif case == "pictures":
        for index in range(12):
            Image.new("L", (200, 200)).save(root / f"{index}.png")
    else:
        write_flat_folder(root / "x")
        (root / "c").mkdir()
        for index in range(60):
            if case == "paired arrays":
                (root / f"c/{index:04}.npy").write_bytes(announce_npy(HUGE))
            else:  # these fit, but not together with the samples
                Image.new("L", (40, 40)).save(root / f"c/{index:04}.png")
        return {"samples": "x", "conditions": {"c": "c"}}
    return {}


@pytest.mark.parametrize(
    "case",
    [
        *(
            f"{container} {part}"
            for container in ("npy", "npz", "npz stored")
            for part in ("images", "values", "labels")
        ),
        *("safetensors", "widened", "parquet values", "parquet images", "parquet named", "idx", "idx labels"),
        *("idx twice", "tar", "table", "pictures", "paired arrays", "paired pictures"),
    ],
)
def test_max_bytes_holds_for_every_container(load_folder, tmp_path, case):
    (root := tmp_path / "data").mkdir()
    settings = {"max_bytes": LIMIT} | write_container(case, root)
    with capped(), pytest.raises(UserError, match=r"more than [\d,]+ bytes.*data\.max_bytes"):
        load_folder(root, **settings)
    assert list(tmp_path.iterdir()) == [root]


def test_max_bytes_holds_for_a_dataset(tmp_path):
    with capped(), pytest.raises(UserError, match=r"data\.max_bytes"):
        write_examples(np.broadcast_to(0.0, (HUGE, 4)), None, tmp_path / "items", [], {})
    assert not list((tmp_path / "items").iterdir())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("labels.json", "[" * 20_000 + "]" * 20_000, "nests too deeply"),
        ("labels.json", '{"a":' * 900 + "1" + "}" * 900, "nests too deeply"),
        ("labels.jsonl", "[1]\n" + "[" * 20_000, "nests too deeply"),
        ("labels.json", json.dumps([{str(key): 1} for key in range(30_000)]), "is no table"),
        ("labels.csv", "0000.png,1" + "," * 30_000 + "\n" + "0001.png,1\n" * 10_000, "is no table"),
    ],
    ids=["lists", "objects", "lines", "keys", "columns"],
)
def test_a_table_that_nests_or_expands_without_end_is_refused(load_folder, tmp_path, name, text, message):
    (write_flat_folder(root := tmp_path / "data") / name).write_text(text)
    with capped(), pytest.raises(UserError, match=f"{re.escape(name)} {message}"):
        load_folder(root)
    assert list(tmp_path.iterdir()) == [root]
