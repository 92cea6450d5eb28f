"""The same rows give the same data in every container of named arrays, and in a table however it was saved."""

import json
import pickle
import shutil
import tracemalloc

import h5py
import numpy as np
import openpyxl
import pytest
import torch
import zarr

from rfdistill.data.containers.files import DataFile
from rfdistill.data.containers.tables import read_text
from rfdistill.data.prompts import divide_prompts, read_prompts
from rfdistill.errors import UserError

RANDOM = np.random.default_rng(0)
ACTION, STATE = (RANDOM.normal(size=(120, width)).astype(np.float32) for width in (2, 3))
EPISODE = np.arange(120) // 10
NAMED = {"samples": "action", "conditions": {"state": "state"}}
HEADER = ["action_0", "action_1", "state_0", "state_1", "state_2", "episode"]
ROWS = [
    [*map(float, (*action, *state)), int(episode)]
    for action, state, episode in zip(ACTION, STATE, EPISODE, strict=True)
]


def write_text(path, rows, delimiter=",", decimal=".", before="", after="", encoding="utf-8", end="\n"):
    lines = (delimiter.join(str(cell).replace(".", decimal) for cell in row) for row in rows)
    path.write_bytes((before + end.join(lines) + end + after).encode(encoding))


def write(kind, folder):
    """Save the actions, states and episodes as a `kind` of file, and return its path."""
    path, nested = folder / f"data.{kind.split()[0]}", {"data/action": ACTION, "data/obs/state": STATE}
    if kind == "npz":
        np.savez(path, action=ACTION, state=STATE, episode=EPISODE)
    elif kind.startswith("h5"):
        demos = {f"data/demo_{e}/{key[5:]}": rows[e == EPISODE] for key, rows in nested.items() for e in range(12)}
        with h5py.File(path, "w") as file:
            file.update(demos if "robomimic" in kind else nested | {"episode": EPISODE.astype("S")})
    elif kind.startswith("zarr"):
        store = zarr.storage.ZipStore(path, mode="w") if "zip" in kind else path
        group = zarr.open_group(store, mode="w", zarr_format=3 if "3" in kind else 2)
        for name, rows in (nested | {"meta/episode_ends": np.arange(10, 121, 10)}).items():
            group.create_array(name, data=rows)
        group.store.close()
    elif kind == "pt":
        tensors = {"action": torch.tensor(ACTION), "obs": {"state": torch.tensor(STATE).double()}}
        torch.save(tensors | {"episode": torch.tensor(EPISODE)}, path)
    elif kind == "xlsx":
        workbook = openpyxl.Workbook()
        for row in (["My robot"], [], HEADER, *ROWS):
            workbook.active.append(row)
        workbook.save(path)
    else:
        write_text(path, [HEADER, *ROWS])
    return path


@pytest.fixture
def expected(load_folder, tmp_path):
    return load_folder(write("npz", tmp_path), **NAMED)


@pytest.mark.parametrize("kind", ["h5", "h5 robomimic", "zarr 2", "zarr 3", "zarr.zip", "pt", "csv", "xlsx"])
def test_each_container_gives_the_rows_and_episodes_of_an_npz(kind, expected, load_folder, tmp_path):
    splits = load_folder(write(kind, tmp_path), **NAMED)
    assert splits.to_record()["digest"] == expected.to_record()["digest"] and "12 groups" in splits.rule
    np.testing.assert_array_equal(splits.test.read_conditions().tensors["state"], STATE[splits.test.rows])


@pytest.mark.parametrize("kind", ["npz", "h5", "csv"])
def test_named_arrays_are_read_inside_an_archive_unless_they_lie_beside_it(kind, expected, load_folder, tmp_path):
    (folder := tmp_path / "set").mkdir()
    write(kind, folder)
    archive = shutil.move(shutil.make_archive(tmp_path / "packed", "zip", folder), folder)
    for root in (archive, folder):
        assert load_folder(root, **NAMED).to_record()["digest"] == expected.to_record()["digest"]


@pytest.mark.parametrize(
    "form",
    [
        {"delimiter": ";", "decimal": ",", "encoding": "utf-8-sig", "end": "\r\n"},
        {"delimiter": "\t", "encoding": "utf-16"},
        {"delimiter": ";", "before": "sep=;\n", "after": ";;;;;\n  \n;;;;;\n"},
        {"delimiter": ", ", "before": "Läufe,,,,,\n,,,,,\n", "encoding": "cp1252"},
    ],
    ids=str,
)
def test_a_table_as_a_spreadsheet_saves_it_gives_the_same_rows(form, expected, load_folder, tmp_path):
    write_text(tmp_path / "data.csv", [HEADER, *ROWS], **form)
    assert load_folder(tmp_path / "data.csv", **NAMED).to_record()["digest"] == expected.to_record()["digest"]


@pytest.mark.parametrize("header", [[], [["x", "y"]], [["# a", "b"]], [[0, 1]], [["", "x", "y"]]], ids=str)
def test_without_settings_a_table_is_its_columns_and_keeps_every_row(header, load_folder, tmp_path):
    has_index = header and header[0][0] == ""
    rows = [[index] * bool(has_index) + row for index, row in enumerate(ACTION.tolist())]
    write_text(tmp_path / "points.csv", [*header, *rows])
    np.testing.assert_array_equal(load_folder(tmp_path / "points.csv").train.pixels, ACTION)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2.5\n#N/A,1.5\n", "a holds no numbers, but '#N/A' in row 2"),
        ("a,b\n1.5,2.5\n,1.5\n", "but '' in row 2"),
        ("a;b\n1,234;2\n5,678;7\n", "decimals or thousands"),
        ("a;b\n1,5;2.5\n2,5;7\n", "decimals or thousands"),
        ("Title\na,b\n1.5,2.5\n", "Title holds no numbers, but 'a,b' in row 1"),
        ("a,b\n1.5,2.5,3.5\n", "give each row the same columns"),
        ("id,a\n1,0.5\n2,0.7\n3,0.1\n", "only counts its rows"),
        ("a,a\n1.5,2.5\n", "two columns of one name"),
        ("", "is no table"),
    ],
)
def test_a_table_that_is_unclear_is_refused_by_its_cause(text, message, load_folder, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        load_folder(tmp_path / "bad.csv")


def test_images_and_labels_in_hdf5_or_a_tensor_file_need_no_settings(load_folder, tmp_path):
    images, labels = RANDOM.integers(0, 256, (40, 8, 8), dtype=np.uint8), np.arange(40) % 2
    np.savez(tmp_path / "a.npz", images=images, labels=labels)
    torch.save((torch.tensor(images), torch.tensor(labels)), tmp_path / "a.pt")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update({"images": images, "labels": labels})
    records = [load_folder(tmp_path / name).to_record() for name in ("a.npz", "a.pt", "a.hdf5")]
    assert records[0]["classes"] == ["0", "1"] and records[0] == records[1] == records[2]


def test_nothing_is_unpickled_and_no_other_file_is_read(load_folder, tmp_path):
    torch.save({"x": torch.ones(9, 2), "code": pickle.Pickler}, tmp_path / "a.pt")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (9, 2), "f4", external=[(str(tmp_path / "a.pt"), 0, 72)])
    zarr.create_array(store := tmp_path / "a.zarr", data=ACTION, zarr_format=2)
    metadata = json.loads((store / ".zarray").read_text())
    (store / ".zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    for name, message in (("a.pt", "could run code"), ("a.h5", "stored in other files"), ("a.zarr", "pickle")):
        with pytest.raises(UserError, match=message):
            load_folder(tmp_path / name)


def test_an_array_is_never_whole_in_memory(load_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("rfdistill.data.containers.arrays._CHUNK_BYTES", 2**16)
    with h5py.File(tmp_path / "wide.h5", "w") as file:
        file["x"] = rows = RANDOM.normal(size=(200, 8192))
    tracemalloc.start()
    load_folder(tmp_path / "wide.h5", groups="none", kind="values", validation=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", ["Käse\nBrot\n", "a café at night\nthe “old” mill\n", "name,label\n1.png,niño\n"])
def test_text_is_the_same_in_each_encoding(text, encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert read_text(DataFile.on_disk(tmp_path / "a.txt")) == text


def test_prompts_stay_as_they_are_and_none_is_in_two_splits(tmp_path):
    prompts = ["007", "猫 🐈🐈 ##", 'a "red", car', *(f"prompt {index}" for index in range(20)), "007"]
    (tmp_path / "a.txt").write_text("\r\n".join(prompts) + "\r\n\r\n", "utf-8", newline="")
    (tmp_path / "a.csv").write_text(
        "n,text\n" + "".join('1,"{}"\n'.format(p.replace('"', '""')) for p in prompts), "utf-8"
    )
    assert read_prompts(tmp_path / "a.txt") == read_prompts(tmp_path / "a.csv") == prompts
    rows = np.concatenate(list(divide_prompts(prompts, 0).values()))
    assert sorted(prompts[row] for row in rows) == sorted(set(prompts))
