"""The same pixels and labels give the same data, in whatever container and layout."""

import io
import json
import shutil
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet
from support.commands import SHARED, results, rfdistill
from support.samples import data_settings

from rfdistill.compat.v1_folder import read_v1_folder
from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.storage.cache import Cache

COUNT = 60
PIXELS = np.random.default_rng(0).integers(0, 256, (COUNT, 8, 12), np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (COUNT, 8, 12, 3), np.uint8)
LABELS = np.arange(COUNT) % 3
NAMES = ["ant", "bee", "crème"]
ROWS = list(enumerate(LABELS.tolist()))
PARTS = {"train": slice(0, 42), "validation": slice(42, 51), "test": slice(51, 60)}


def tree(root, place, pixels=PIXELS, **options):
    for index, label in ROWS:
        (path := root / place(index, label)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[index]).save(path, **options)
    return root


def by_class(root, pixels=PIXELS, suffix="png", **options):
    return tree(root, lambda i, y: f"{y}/{i:04}.{suffix}", pixels, **options)


def flat(root):
    return tree(root, lambda i, y: f"{i:04}.png")


def part(index, names=("train", "val", "test")):
    return names[(index >= 42) + (index >= 51)]


def split(root, names=("train", "val", "test"), inner=""):
    return tree(root, lambda i, y: f"{part(i, names)}/{inner.format(part(i, names))}{y}/{i:04}.png")


def png(pixels):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    return lambda root, **changes: load_splits(data_settings("folder", root, **changes), Cache(tmp_path / "cache"))


@pytest.fixture
def same(read, tmp_path):
    def same(root, clean=by_class, **changes):
        assert (
            read(root, **changes).to_record()["digest"]
            == read(clean(tmp_path / ("flat" if clean is flat else "clean"))).to_record()["digest"]
        )

    return same


def lines(line, header="", rows=ROWS):
    return header + "".join(line.format(i=i, y=y, name=NAMES[y], odd=i % 2) for i, y in rows)


CSV = lines("{i:04}.png,{y}\n", "file_name,label\n")
TABLES = {
    "hugging face": ("metadata.csv", CSV),
    "lines of json": ("metadata.jsonl", lines('{{"file_name": "{i:04}.png", "label": {y}, "text": "no. {i}"}}\n')),
    "stylegan": ("dataset.json", json.dumps({"labels": [[f"{i:04}.png", y] for i, y in ROWS]})),
    "one-hot": ("dataset.json", json.dumps({"labels": [[f"{i:04}.png", np.eye(3)[y].tolist()] for i, y in ROWS]})),
    "a mapping": ("labels.json", json.dumps({f"{i:04}.png": NAMES[y] for i, y in ROWS})),
    "files by class": (
        "labels.json",
        json.dumps({n: [f"{i:04}.png" for i, y in ROWS if NAMES[y] == n] for n in NAMES}),
    ),
    "kaggle, zeros lost": ("trainLabels.csv", lines("{i},{name}\n", "id,label\n", ROWS[::-1])),
    "pandas": ("labels.csv", lines("{i},{y}.0,images\\{i:04}.png,{odd}\n", ",target,path,fold\n")),
    "number and name": ("labels.tsv", lines("{i:04}.jpg\t{y}\t{name}\n", "image\tlabel\tlabel_name\n")),
    "no header": ("list.txt", lines("/old/place/{i:04}.png {y}\n")),
    "excel": (
        "labels.csv",
        lines('"{i:04}.png"; {name} ;\r\n', "sep=;\r\nMy labels;;\r\n;;\r\nDatei;Klasse;\r\n").encode("cp1252"),
    ),
    "utf-16": ("labels.csv", (CSV.replace(",", "\t") + "Total\t60\n").encode("utf-16")),
    "byte-order mark": ("labels.csv", ("\ufeff" + CSV + "gone.png,1\n").encode()),
}


@pytest.mark.parametrize("table", TABLES)
def test_labels_beside_the_images(same, tmp_path, table):
    name, content = TABLES[table]
    (flat(tmp_path / "images") / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    same(tmp_path / "images")


def test_a_table_is_named_where_it_lies_elsewhere_or_has_several_columns(same, read, tmp_path):
    root = flat(tmp_path / "images")
    (tmp_path / "train.csv").write_text(lines("{i:04}.png,{odd},{y}\n", "image,shade,insect\n"))
    with pytest.raises(UserError, match=r"data\.label_column=shade or insect"):
        read(root, labels=str(tmp_path / "train.csv"))
    same(root, labels=str(tmp_path / "train.csv"), label_column="insect")


def test_a_column_or_a_table_for_each_split_gives_the_splits(same, tmp_path):
    rows = "".join(f"{i:04}.png,{y},{part(i)}\n" for i, y in ROWS)
    (flat(tmp_path / "column") / "labels.csv").write_text("file,label,split\n" + rows)
    same(tmp_path / "column", split)
    root = tree(tmp_path / "tables", lambda i, y: f"{part(i)}/{i % 42 % 51 if i < 51 else i - 51}.png")
    for name, rows in zip(("train", "val", "test"), PARTS.values(), strict=True):
        (root / f"{name}.csv").write_text(lines("{i},{y}\n", "id,label\n", enumerate(LABELS[rows].tolist())))
    same(root, split)


@pytest.mark.parametrize("place", ["{:05}/img{:08}.png", "shard-{}/{}.png", "part_{}/images/{}.png"])
def test_shards_are_no_classes(same, read, tmp_path, place):
    root = tree(tmp_path / "images", lambda i, y: place.format(i // 25, i))
    same(root, flat)
    assert len(read(root, labels="folders").classes) == 3
    (root / "dataset.json").write_text(json.dumps({"labels": [[place.format(i // 25, i), y] for i, y in ROWS]}))
    same(root)


def test_padded_numbers_of_real_classes_stay_classes(same, tmp_path):
    same(tree(tmp_path / "images", lambda i, y: f"{y:05}/{i:05}.png"))


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "xztar"])
def test_archives(same, tmp_path, kind):
    (flat(tmp_path / "images/inner") / "metadata.csv").write_text(CSV)
    same(tmp_path / shutil.make_archive(tmp_path / "packed", kind, tmp_path / "images"))


def test_a_folder_of_tar_shards_with_a_class_beside_each_image(same, tmp_path):
    (tmp_path / "shards").mkdir()
    for shard in range(2):
        with tarfile.open(tmp_path / f"shards/set-{shard:03}.tar", "w") as archive:
            for name, content in (
                (n, c) for i, y in ROWS[shard::2] for n, c in ((f"{i}.png", png(PIXELS[i])), (f"{i}.cls", b"%d" % y))
            ):
                (info := tarfile.TarInfo(name)).size = len(content)
                archive.addfile(info, io.BytesIO(content))
    same(tmp_path / "shards")


def test_an_archive_writes_nothing_outside_the_cache_and_is_refused_past_the_limit(same, read, tmp_path):
    (tmp_path / "a").mkdir()
    with zipfile.ZipFile(path := tmp_path / "a/set.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for index, label in ROWS:
            archive.writestr(f"../{label}/{index}.png", png(PIXELS[index]))
        archive.writestr("padding.txt", bytes(10**6))
    with pytest.raises(UserError, match=r"more than 500,000 bytes.*data\.max_bytes"):
        read(path, max_bytes=500_000)
    assert {entry.name for entry in tmp_path.iterdir()} == {"a"}
    same(path)
    assert {entry.name for entry in tmp_path.iterdir()} == {"a", "cache", "clean"}


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_archive_that_is_cut_short_is_named(read, tmp_path, kind):
    path = tmp_path / shutil.make_archive(tmp_path / "packed", kind, by_class(tmp_path / "images"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2048 * 1024])
    with pytest.raises(UserError, match="not a whole archive"):
        read(path)


ARRAYS = {
    "adm": lambda x: {"arr_0": x if x.ndim == 4 else x[..., None], "arr_1": LABELS},
    "channels first": lambda x: {
        "images": x.transpose(0, 3, 1, 2) if x.ndim == 4 else x[:, None],
        "labels": LABELS[:, None],
    },
    "unit floats": lambda x: {"x": x / np.float32(255), "y": np.eye(3)[LABELS], "ids": np.arange(COUNT)},
    "signed floats": lambda x: {"x": np.asfortranarray(x / 127.5 - 1), "y": np.array(NAMES)[LABELS]},
    "wide integers": lambda x: {"x": x.astype(">i8"), "y": LABELS.astype(float)},
}


@pytest.mark.parametrize("pixels", [PIXELS, COLOUR], ids=["gray", "colour"])
@pytest.mark.parametrize("form", ARRAYS)
def test_arrays(same, tmp_path, form, pixels):
    np.savez_compressed(tmp_path / "set.npz", **ARRAYS[form](pixels))
    same(tmp_path / "set.npz", lambda root: by_class(root, pixels))


def test_arrays_by_split_and_in_files_of_their_own(same, tmp_path):
    arrays = {
        f"{name}_{own}": values[rows] for own, rows in PARTS.items() for name, values in (("x", PIXELS), ("y", LABELS))
    }
    np.savez(tmp_path / "set.npz", **arrays)
    same(tmp_path / "set.npz", split)
    (tmp_path / "files").mkdir()
    for name, values in arrays.items():
        np.save(tmp_path / f"files/{name}.npy", values)
    same(tmp_path / "files", split)


def test_parquet_as_the_hub_serves_it(same, read, tmp_path):
    (tmp_path / "hub/data").mkdir(parents=True)
    features = {"info": {"features": {"label": {"_type": "ClassLabel", "names": NAMES[::-1]}}}}
    for name, rows in PARTS.items():
        table = pa.table(
            {"img": [{"bytes": png(image), "path": None} for image in PIXELS[rows]], "label": LABELS[rows]}
        )
        table = table.replace_schema_metadata({"huggingface": json.dumps(features)})
        parquet.write_table(table, tmp_path / f"hub/data/{name}-00000-of-00001.parquet", row_group_size=10)
    same(tmp_path / "hub", split)
    assert read(tmp_path / "hub").classes == NAMES[::-1]


@pytest.mark.parametrize("suffix", ["tif", "png", "gif"])
def test_every_page_is_an_image(same, tmp_path, suffix):
    (tmp_path / "stacks").mkdir()
    for start in range(0, COUNT, 5):
        first, *rest = map(Image.fromarray, PIXELS[start : start + 5])
        first.save(tmp_path / f"stacks/{start}.{suffix}", save_all=True, append_images=rest)
    same(tmp_path / "stacks", flat)


@pytest.mark.parametrize(
    ("names", "inner"),
    [
        (("training_set", "dev", "test_set"), ""),
        (("Train Data", "valid", "TESTING"), ""),
        (("seg_train", "val2017", "holdout"), "{}/"),
    ],
)
def test_splits_under_other_names(same, tmp_path, names, inner):
    same(split(tmp_path / "images", names, inner), split)


def test_splits_inside_the_classes(same, tmp_path):
    same(tree(tmp_path / "images", lambda i, y: f"{y}/{part(i)}/{i}.png"), split)


def test_test_images_without_labels_are_the_reference_and_the_risk_has_labelled_ones(tmp_path, capsys):
    root = tree(tmp_path / "images", lambda i, y: f"{part(i, (f'train/{y}', f'val/{y}', 'test/unknown'))}/{i}.png")
    rfdistill(
        "train", *SHARED, "teacher.steps=2", "eval.nfe=1", "data=folder", f"data.root={root}", f"out={tmp_path}/run"
    )
    data = results(tmp_path / "run")["protocol"]["data"]
    assert data["splits"] == {"train": 36, "validation": 9, "test": 9, "labelled_test": 6}
    assert data["test_risk_from"] == "labelled_test"
    said = capsys.readouterr().err
    assert (
        said.index("36 train, 9 validation, 9 test") < said.index("1 × 8 × 12 from 8 bits") < said.index("Training the")
    )


def deep_png(path, values):
    """16-bit colour, which Pillow cannot write."""

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", values.shape[1], values.shape[0], 16, 2, 0, 0, 0)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_fewer_bits_than_the_files_depth(same, read, tmp_path, bits):
    gray, colour = (np.round(pixels * ((2**bits - 1) / 255)).astype(np.uint16) for pixels in (PIXELS, COLOUR))
    for index, label in ROWS:
        deep_png(tmp_path / f"colour/{label}/{index}.png", colour[index])
    for root, pixels in ((by_class(tmp_path / "gray", gray), PIXELS), (tmp_path / "colour", COLOUR)):
        with pytest.raises(UserError, match=rf"data\.bits={bits} "):
            read(root)
        same(root, lambda clean, pixels=pixels: by_class(clean, pixels), bits=bits)
    with pytest.raises(UserError, match="do not fit 9 bits"):
        read(tmp_path / "gray", bits=9)


def test_few_levels_in_bytes_and_floats_of_an_unusual_range(same, read, tmp_path):
    dark = by_class(tmp_path / "dark", PIXELS // 17)
    with pytest.raises(UserError, match=r"data\.range=\[0,15\]"):
        read(dark)
    same(dark, lambda root: by_class(root, PIXELS // 17 * 17), bits=4)
    floats = by_class(tmp_path / "floats", (PIXELS * np.float32(4) - 1000), "tif")
    with pytest.raises(UserError, match=r"data\.range=\[-1000,20\]"):
        read(floats)
    same(floats, range=[-1000, 20])


@pytest.mark.parametrize("pixels", [PIXELS, (255 - PIXELS).astype(np.uint16) * 257], ids=["8", "16"])
def test_white_is_zero(same, tmp_path, pixels):
    # Pillow inverts 8 bits as it saves them so.
    same(by_class(tmp_path / "images", pixels, "tif", tiffinfo={262: 0}))


@pytest.mark.parametrize("suffix", ["pgm", "tga", "jp2", "pcx", "sgi", "gif"])
def test_other_formats(same, tmp_path, suffix):
    same(by_class(tmp_path / "images", suffix=suffix))


def test_what_is_left_out_is_counted(read, tmp_path):
    root = by_class(tmp_path / "images")
    (root / "0/a.heic").touch(), (root / "1/b.heic").touch()
    assert read(root).notes == ["2 files are left out, since they are no images or labels that we read: 2 .heic."]


def test_classes_take_the_order_that_is_given(same, read, tmp_path):
    root = tree(tmp_path / "images", lambda i, y: f"{NAMES[::-1][y]}/{i}.png")
    same(root, classes=NAMES[::-1])
    (tmp_path / "classes.txt").write_text("\r\n".join(NAMES[::-1]), encoding="utf-8-sig")
    assert read(root, classes=str(tmp_path / "classes.txt")).classes == NAMES[::-1]
    assert read(tmp_path / "clean", classes=NAMES).classes == NAMES
    with pytest.raises(UserError, match="wasp is no class, crème is missing"):
        read(root, classes=["ant", "bee", "wasp"])


def test_a_folder_is_decoded_once_whoever_gives_its_size(read, tmp_path):
    root = by_class(tmp_path / "images")
    read(root), read(root, image_size=[8, 12], channels=1), read(root, labels="none")
    assert len(list((tmp_path / "cache/images").glob("*/pixels.bin"))) == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("labels.csv", CSV.replace("0007.png,1\n", ""), r"0007\.png has no label in labels\.csv"),
        ("labels.csv", CSV + "0007.png,2\n", r"0007\.png is labelled 1 .* and 2"),
        ("labels.csv", CSV.replace("0007.png,1", "0007.png,#REF!"), "among labels that are whole numbers"),
        ("labels.csv", CSV.replace(".png", "_a.png"), "names none of the images"),
        ("labels.csv", lines("{i:04}.png,0.{i}1\n", "file,label\n"), "which is no class"),
        ("labels.xlsx", "PK", "save it as CSV"),
        ("dataset.json", '{"labels": [', "not valid JSON"),
    ],
)
def test_a_table_that_cannot_be_right_is_named(read, tmp_path, name, content, message):
    (flat(tmp_path / "images") / name).write_text(content)
    with pytest.raises(UserError, match=message):
        read(tmp_path / "images")
    assert read(tmp_path / "images", labels="none").classes is None


@pytest.mark.parametrize("twin", ["Bee", "bee.", "ｂｅｅ", "b\x1bee", "be\u200be"])
def test_a_class_that_is_spelt_twice_is_no_new_class(read, tmp_path, twin):
    table = lines("{i:04}.png,{name}\n", "file,label\n").replace("0007.png,bee", f"0007.png,{twin}")
    (flat(tmp_path / "images") / "labels.csv").write_text(table)
    with pytest.raises(UserError, match="spell a class one way"):
        read(tmp_path / "images")


def test_folders_and_a_table_that_disagree_are_both_named(read, tmp_path):
    root = tree(tmp_path / "images", lambda i, y: f"{NAMES[i // 20]}/{i:04}.png")
    (root / "labels.csv").write_text(CSV)
    with pytest.raises(UserError, match=r"data\.labels=folders or data\.labels=labels\.csv"):
        read(root)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": PIXELS.reshape(COUNT, -1)[:, :64]}, "reshape it"),
        ({"x": np.zeros((9, 3, 8, 3), np.uint8)}, "first or last"),
        ({"a": PIXELS, "b": PIXELS}, "several arrays of images"),
        ({"x": PIXELS, "y": LABELS.astype(object)}, "pickled"),
        ({"x": PIXELS * np.nan}, "NaN"),
    ],
)
def test_arrays_that_cannot_be_right_are_named(read, tmp_path, arrays, message):
    np.savez(tmp_path / "set.npz", **arrays)
    with pytest.raises(UserError, match=message):
        read(tmp_path / "set.npz")


def test_a_run_of_format_version_1_reads_its_folder_as_it_did(read, tmp_path):
    (flat(tmp_path / "table") / "metadata.csv").write_text(CSV)

    def read_v1(root):
        return load_splits(data_settings("folder", root), Cache(tmp_path / "cache"), read_v1_folder)

    assert read_v1(tmp_path / "table").to_record()["digest"] == read(flat(tmp_path / "flat")).to_record()["digest"]
    assert read_v1(split(tmp_path / "splits", ("training_set", "dev", "test_set"))).classes[0] == "dev"
