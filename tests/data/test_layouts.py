"""The same pixels and labels give the same data, in whatever container and layout."""

import io
import json
import shutil
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet
from support.commands import SMALL_TRAIN, read_results_json, run_cli
from support.image_folders import (
    CLASS_NAMES,
    COLOUR,
    COUNT,
    LABELS,
    LABELS_CSV,
    PIXELS,
    ROWS,
    SPLIT_ROWS,
    format_table,
    split_name_of,
    write_class_folders,
    write_flat_folder,
    write_split_folders,
    write_tree,
)

from rfdistill.errors import UserError


def encode_png(pixels):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


@pytest.fixture
def assert_same_data(load_folder, tmp_path):
    """Return a function that checks that `root` loads to the same data as a plain folder from `write_expected`."""

    def check(root, write_expected=write_class_folders, **changes):
        digest = load_folder(root, **changes).to_record()["digest"]
        expected = write_expected(tmp_path / ("flat" if write_expected is write_flat_folder else "clean"))
        assert digest == load_folder(expected).to_record()["digest"]

    return check


LABEL_TABLES = {
    "hugging face": ("metadata.csv", LABELS_CSV),
    "lines of json": (
        "metadata.jsonl",
        format_table('{{"file_name": "{i:04}.png", "label": {y}, "text": "no. {i}"}}\n'),
    ),
    "stylegan": ("dataset.json", json.dumps({"labels": [[f"{i:04}.png", y] for i, y in ROWS]})),
    "one-hot": ("dataset.json", json.dumps({"labels": [[f"{i:04}.png", np.eye(3)[y].tolist()] for i, y in ROWS]})),
    "a mapping": ("labels.json", json.dumps({f"{i:04}.png": CLASS_NAMES[y] for i, y in ROWS})),
    "files by class": (
        "labels.json",
        json.dumps({n: [f"{i:04}.png" for i, y in ROWS if CLASS_NAMES[y] == n] for n in CLASS_NAMES}),
    ),
    "kaggle, zeros lost": ("trainLabels.csv", format_table("{i},{name}\n", "id,label\n", ROWS[::-1])),
    "pandas": ("labels.csv", format_table("{i},{y}.0,images\\{i:04}.png,{odd}\n", ",target,path,fold\n")),
    "number and name": ("labels.tsv", format_table("{i:04}.jpg\t{y}\t{name}\n", "image\tlabel\tlabel_name\n")),
    "no header": ("list.txt", format_table("/old/place/{i:04}.png {y}\n")),
    "excel": (
        "labels.csv",
        format_table('"{i:04}.png"; {name} ;\r\n', "sep=;\r\nMy labels;;\r\n;;\r\nDatei;Klasse;\r\n").encode("cp1252"),
    ),
    "utf-16": ("labels.csv", (LABELS_CSV.replace(",", "\t") + "Total\t60\n").encode("utf-16")),
    "byte-order mark": ("labels.csv", ("\ufeff" + LABELS_CSV + "gone.png,1\n").encode()),
}


@pytest.mark.parametrize("table", LABEL_TABLES)
def test_labels_are_read_from_a_table_beside_the_images(assert_same_data, tmp_path, table):
    name, content = LABEL_TABLES[table]
    (write_flat_folder(tmp_path / "images") / name).write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert_same_data(tmp_path / "images")


def test_a_table_elsewhere_and_its_label_column_can_be_chosen(assert_same_data, load_folder, tmp_path):
    root = write_flat_folder(tmp_path / "images")
    (tmp_path / "train.csv").write_text(format_table("{i:04}.png,{odd},{y}\n", "image,shade,insect\n"))
    with pytest.raises(UserError, match=r"data\.label_column=shade or insect"):
        load_folder(root, labels=str(tmp_path / "train.csv"))
    assert_same_data(root, labels=str(tmp_path / "train.csv"), label_column="insect")


def test_a_column_or_a_table_for_each_split_gives_the_splits(assert_same_data, tmp_path):
    rows = "".join(f"{i:04}.png,{y},{split_name_of(i)}\n" for i, y in ROWS)
    (write_flat_folder(tmp_path / "column") / "labels.csv").write_text("file,label,split\n" + rows)
    assert_same_data(tmp_path / "column", write_split_folders)
    root = write_tree(tmp_path / "tables", lambda i, y: f"{split_name_of(i)}/{i % 42 % 51 if i < 51 else i - 51}.png")
    for name, rows in zip(("train", "val", "test"), SPLIT_ROWS.values(), strict=True):
        (root / f"{name}.csv").write_text(format_table("{i},{y}\n", "id,label\n", enumerate(LABELS[rows].tolist())))
    assert_same_data(root, write_split_folders)


@pytest.mark.parametrize("pattern", ["{:05}/img{:08}.png", "shard-{}/{}.png", "part_{}/images/{}.png"])
def test_shard_folders_are_not_taken_for_classes(assert_same_data, load_folder, tmp_path, pattern):
    root = write_tree(tmp_path / "images", lambda i, y: pattern.format(i // 25, i))
    assert_same_data(root, write_flat_folder)
    assert len(load_folder(root, labels="folders").classes) == 3
    (root / "dataset.json").write_text(json.dumps({"labels": [[pattern.format(i // 25, i), y] for i, y in ROWS]}))
    assert_same_data(root)


def test_padded_numbers_of_real_classes_stay_classes(assert_same_data, tmp_path):
    assert_same_data(write_tree(tmp_path / "images", lambda i, y: f"{y:05}/{i:05}.png"))


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "xztar"])
def test_an_archive_gives_the_same_data_as_its_folder(assert_same_data, tmp_path, kind):
    (write_flat_folder(tmp_path / "images/inner") / "metadata.csv").write_text(LABELS_CSV)
    assert_same_data(tmp_path / shutil.make_archive(tmp_path / "packed", kind, tmp_path / "images"))


def test_tar_shards_with_a_class_file_beside_each_image_are_read(assert_same_data, tmp_path):
    (tmp_path / "shards").mkdir()
    for shard in range(2):
        with tarfile.open(tmp_path / f"shards/set-{shard:03}.tar", "w") as archive:
            for index, label in ROWS[shard::2]:
                files = {f"{index}.png": encode_png(PIXELS[index]), f"{index}.cls": b"%d" % label}
                for name, content in files.items():
                    info = tarfile.TarInfo(name)
                    info.size = len(content)
                    archive.addfile(info, io.BytesIO(content))
    assert_same_data(tmp_path / "shards")


def test_an_archive_writes_nothing_outside_the_cache_and_is_refused_past_the_limit(
    assert_same_data, load_folder, tmp_path
):
    (tmp_path / "a").mkdir()
    with zipfile.ZipFile(path := tmp_path / "a/set.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for index, label in ROWS:
            archive.writestr(f"../{label}/{index}.png", encode_png(PIXELS[index]))
        archive.writestr("padding.txt", bytes(10**6))
    with pytest.raises(UserError, match=r"more than 500,000 bytes.*data\.max_bytes"):
        load_folder(path, max_bytes=500_000)
    assert {entry.name for entry in tmp_path.iterdir()} == {"a"}
    assert_same_data(path)
    assert {entry.name for entry in tmp_path.iterdir()} == {"a", "cache", "clean"}


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_a_truncated_archive_is_refused(load_folder, tmp_path, kind):
    path = tmp_path / shutil.make_archive(tmp_path / "packed", kind, write_class_folders(tmp_path / "images"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2048 * 1024])
    with pytest.raises(UserError, match="not a whole archive"):
        load_folder(path)


ARRAY_LAYOUTS = {
    "adm": lambda x: {"arr_0": x if x.ndim == 4 else x[..., None], "arr_1": LABELS},
    "channels first": lambda x: {
        "images": x.transpose(0, 3, 1, 2) if x.ndim == 4 else x[:, None],
        "labels": LABELS[:, None],
    },
    "unit floats": lambda x: {"x": x / np.float32(255), "y": np.eye(3)[LABELS], "ids": np.arange(COUNT)},
    "signed floats": lambda x: {"x": np.asfortranarray(x / 127.5 - 1), "y": np.array(CLASS_NAMES)[LABELS]},
    "wide integers": lambda x: {"x": x.astype(">i8"), "y": LABELS.astype(float)},
}


@pytest.mark.parametrize("pixels", [PIXELS, COLOUR], ids=["gray", "colour"])
@pytest.mark.parametrize("layout", ARRAY_LAYOUTS)
def test_arrays_in_any_layout_give_the_same_data_as_a_folder(assert_same_data, tmp_path, layout, pixels):
    np.savez_compressed(tmp_path / "set.npz", **ARRAY_LAYOUTS[layout](pixels))
    assert_same_data(tmp_path / "set.npz", lambda root: write_class_folders(root, pixels))


def test_arrays_are_split_by_their_names_in_one_file_or_many(assert_same_data, load_folder, tmp_path):
    arrays = {
        f"{name}_{split_name}": values[rows]
        for split_name, rows in SPLIT_ROWS.items()
        for name, values in (("x", PIXELS), ("y", LABELS))
    }
    np.savez(tmp_path / "set.npz", **arrays)
    assert_same_data(tmp_path / "set.npz", write_split_folders)
    (tmp_path / "files").mkdir()
    for name, values in arrays.items():
        np.save(tmp_path / f"files/{name}.npy", values)
    assert_same_data(tmp_path / "files", write_split_folders)
    assert not load_folder(tmp_path / "files").notes


def test_labels_are_read_from_a_workbook(assert_same_data, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["My labels"], ["id", "label"], *ROWS):
        workbook.active.append(row)
    workbook.save(write_flat_folder(tmp_path / "images") / "labels.xlsx")
    assert_same_data(tmp_path / "images")


def test_parquet_files_from_the_hugging_face_hub_are_read(assert_same_data, load_folder, tmp_path):
    (tmp_path / "hub/data").mkdir(parents=True)
    features = {"info": {"features": {"label": {"_type": "ClassLabel", "names": CLASS_NAMES[::-1]}}}}
    for name, rows in SPLIT_ROWS.items():
        table = pa.table(
            {"img": [{"bytes": encode_png(image), "path": None} for image in PIXELS[rows]], "label": LABELS[rows]}
        )
        table = table.append_column("boxes", [[[0.5] * int(y) for y in LABELS[rows]]])  # which are not read
        table = table.append_column("source", [[{"id": 1, "tags": ["a"]}] * len(table)])
        table = table.replace_schema_metadata({"huggingface": json.dumps(features)})
        parquet.write_table(table, tmp_path / f"hub/data/{name}-00000-of-00001.parquet", row_group_size=10)
    assert_same_data(tmp_path / "hub", write_split_folders)
    assert load_folder(tmp_path / "hub").classes == CLASS_NAMES[::-1]


@pytest.mark.parametrize("suffix", ["tif", "png", "gif"])
def test_every_page_is_an_image(assert_same_data, tmp_path, suffix):
    (tmp_path / "stacks").mkdir()
    for start in range(0, COUNT, 5):
        first, *rest = map(Image.fromarray, PIXELS[start : start + 5])
        first.save(tmp_path / f"stacks/{start}.{suffix}", save_all=True, append_images=rest)
    assert_same_data(tmp_path / "stacks", write_flat_folder)


@pytest.mark.parametrize(
    ("names", "inner"),
    [
        (("training_set", "dev", "test_set"), ""),
        (("Train Data", "valid", "TESTING"), ""),
        (("seg_train", "val2017", "holdout"), "{}/"),
    ],
)
def test_split_folders_are_recognised_under_other_names(assert_same_data, tmp_path, names, inner):
    assert_same_data(write_split_folders(tmp_path / "images", names, inner), write_split_folders)


def test_split_folders_are_recognised_inside_class_folders(assert_same_data, tmp_path):
    assert_same_data(
        write_tree(tmp_path / "images", lambda i, y: f"{y}/{split_name_of(i)}/{i}.png"), write_split_folders
    )


def test_unlabelled_test_images_are_the_reference_and_the_risk_uses_labelled_ones(tmp_path, capsys):
    root = write_tree(
        tmp_path / "images", lambda i, y: f"{split_name_of(i, (f'train/{y}', f'val/{y}', 'test/unknown'))}/{i}.png"
    )
    run_cli(
        "train",
        *SMALL_TRAIN,
        "teacher.steps=2",
        "eval.nfe=1",
        "data=folder",
        f"data.root={root}",
        f"out={tmp_path}/run",
    )
    data = read_results_json(tmp_path / "run")["protocol"]["data"]
    assert data["splits"] == {"train": 36, "validation": 9, "test": 9, "labelled_test": 6}
    assert data["test_risk_from"] == "labelled_test"
    stderr = capsys.readouterr().err
    assert (
        stderr.index("36 train, 9 validation, 9 test")
        < stderr.index("1 × 8 × 12 from 8 bits")
        < stderr.index("Training the")
    )


def write_16_bit_colour_png(path, values):
    """Write a PNG with 16 bits for each colour channel, which Pillow cannot do."""

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", values.shape[1], values.shape[0], 16, 2, 0, 0, 0)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_pixels_with_fewer_bits_than_their_files_need_data_bits(assert_same_data, load_folder, tmp_path, bits):
    gray, colour = (np.round(pixels * ((2**bits - 1) / 255)).astype(np.uint16) for pixels in (PIXELS, COLOUR))
    for index, label in ROWS:
        write_16_bit_colour_png(tmp_path / f"colour/{label}/{index}.png", colour[index])
    for root, pixels in ((write_class_folders(tmp_path / "gray", gray), PIXELS), (tmp_path / "colour", COLOUR)):
        with pytest.raises(UserError, match=rf"data\.bits={bits} "):
            load_folder(root)
        assert_same_data(
            root, lambda write_expected, pixels=pixels: write_class_folders(write_expected, pixels), bits=bits
        )
    with pytest.raises(UserError, match="do not fit 9 bits"):
        load_folder(tmp_path / "gray", bits=9)


def test_dark_bytes_and_floats_of_an_unusual_range_need_their_range_set(assert_same_data, load_folder, tmp_path):
    dark = write_class_folders(tmp_path / "dark", PIXELS // 17)
    with pytest.raises(UserError, match=r"data\.range=\[0,15\]"):
        load_folder(dark)
    assert_same_data(dark, lambda root: write_class_folders(root, PIXELS // 17 * 17), bits=4)
    floats = write_class_folders(tmp_path / "floats", (PIXELS * np.float32(4) - 1000), "tif")
    with pytest.raises(UserError, match=r"data\.range=\[-1000,20\]"):
        load_folder(floats)
    assert_same_data(floats, range=[-1000, 20])


@pytest.mark.parametrize("pixels", [PIXELS, (255 - PIXELS).astype(np.uint16) * 257], ids=["8", "16"])
def test_a_white_is_zero_tiff_is_inverted(assert_same_data, tmp_path, pixels):
    # Pillow inverts 8 bits as it saves them so.
    assert_same_data(write_class_folders(tmp_path / "images", pixels, "tif", tiffinfo={262: 0}))


@pytest.mark.parametrize("suffix", ["pgm", "tga", "jp2", "pcx", "sgi", "gif"])
def test_rare_image_formats_are_read(assert_same_data, tmp_path, suffix):
    assert_same_data(write_class_folders(tmp_path / "images", suffix=suffix))


def test_skipped_files_are_counted_in_a_note(load_folder, tmp_path):
    root = write_class_folders(tmp_path / "images")
    (root / "0/a.heic").touch()
    (root / "1/b.heic").touch()
    assert load_folder(root).notes == [
        "2 files are left out, since they are no images or labels that we read: 2 .heic."
    ]


def test_classes_take_the_order_that_is_given(assert_same_data, load_folder, tmp_path):
    root = write_tree(tmp_path / "images", lambda i, y: f"{CLASS_NAMES[::-1][y]}/{i}.png")
    assert_same_data(root, classes=CLASS_NAMES[::-1])
    (tmp_path / "classes.txt").write_text("\r\n".join(CLASS_NAMES[::-1]), encoding="utf-8-sig")
    assert load_folder(root, classes=str(tmp_path / "classes.txt")).classes == CLASS_NAMES[::-1]
    assert load_folder(tmp_path / "clean", classes=CLASS_NAMES).classes == CLASS_NAMES
    with pytest.raises(UserError, match="wasp is no class, crème is missing"):
        load_folder(root, classes=["ant", "bee", "wasp"])


def test_a_folder_is_decoded_once_whether_or_not_its_size_is_set(load_folder, tmp_path):
    root = write_class_folders(tmp_path / "images")
    load_folder(root)
    load_folder(root, image_size=[8, 12], channels=1)
    load_folder(root, labels="none")
    assert len(list((tmp_path / "cache/images").glob("*/rows.bin"))) == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("labels.csv", LABELS_CSV.replace("0007.png,1\n", ""), r"0007\.png has no label in labels\.csv"),
        ("labels.csv", LABELS_CSV + "0007.png,2\n", r"0007\.png is labelled 1 .* and 2"),
        ("labels.csv", LABELS_CSV.replace("0007.png,1", "0007.png,#REF!"), "among labels that are whole numbers"),
        ("labels.csv", LABELS_CSV.replace(".png", "_a.png"), "names none of the images"),
        ("labels.csv", format_table("{i:04}.png,0.{i}1\n", "file,label\n"), "which is no class"),
        ("labels.xlsx", "PK", "save it as CSV"),
        ("dataset.json", '{"labels": [', "not valid JSON"),
    ],
)
def test_an_invalid_label_table_is_refused_with_its_cause(load_folder, tmp_path, name, content, message):
    (write_flat_folder(tmp_path / "images") / name).write_text(content)
    with pytest.raises(UserError, match=message):
        load_folder(tmp_path / "images")
    assert load_folder(tmp_path / "images", labels="none").classes is None


@pytest.mark.parametrize("misspelling", ["Bee", "bee.", "ｂｅｅ", "b\x1bee", "be\u200be"])
def test_a_class_with_two_spellings_is_refused(load_folder, tmp_path, misspelling):
    table = format_table("{i:04}.png,{name}\n", "file,label\n").replace("0007.png,bee", f"0007.png,{misspelling}")
    (write_flat_folder(tmp_path / "images") / "labels.csv").write_text(table)
    with pytest.raises(UserError, match="spell a class one way"):
        load_folder(tmp_path / "images")


def test_folders_and_a_table_that_disagree_are_both_named(load_folder, tmp_path):
    root = write_tree(tmp_path / "images", lambda i, y: f"{CLASS_NAMES[i // 20]}/{i:04}.png")
    (root / "labels.csv").write_text(LABELS_CSV)
    with pytest.raises(UserError, match=r"data\.labels=folders or data\.labels=labels\.csv"):
        load_folder(root)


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
def test_ambiguous_or_invalid_arrays_are_refused(load_folder, tmp_path, arrays, message):
    np.savez(tmp_path / "set.npz", **arrays)
    with pytest.raises(UserError, match=message):
        load_folder(tmp_path / "set.npz")


@pytest.mark.parametrize(
    ("name", "content", "column"),
    [
        ("labels.csv", format_table("{i:04}.png,\n", "file,label\n"), "label"),
        ("labels.csv", format_table("{i:04}.png;n/a;{odd}\n", "file;class;fold\n"), "class"),
        ("list.csv", format_table("{i:04}.png,\n", "file,breed\n"), "breed"),
        ("metadata.jsonl", format_table('{{"file_name": "{i:04}.png", "target": null}}\n'), "target"),
    ],
    ids=["blank", "beside another", "any title", "json"],
)
def test_an_empty_label_column_is_named(load_folder, tmp_path, name, content, column):
    (write_flat_folder(tmp_path / "images") / name).write_text(content)
    with pytest.raises(UserError, match=rf"The column {column} of .*{name} is empty.*data\.labels=none"):
        load_folder(tmp_path / "images")
    assert load_folder(tmp_path / "images", labels="none").classes is None


def test_an_empty_label_column_is_only_noted_where_the_training_images_have_labels(load_folder, tmp_path):
    root = write_flat_folder(tmp_path / "images")
    (root / "train.csv").write_text(format_table("{i:04}.png,{y}\n", "file,label\n", ROWS[:48]))
    (root / "test.csv").write_text(format_table("{i:04}.png,\n", "file,label\n", ROWS[48:]))
    splits = load_folder(root)
    assert splits.classes == ["0", "1", "2"] and splits.test.labels is None and len(splits.test) == 12
    assert "test.csv is empty, and is not used" in splits.notes[-1]


def test_json_of_another_shape_is_no_table_of_labels(assert_same_data, tmp_path):
    root = write_class_folders(tmp_path / "images")
    (root / "info.json").write_text(json.dumps({"a": {"b": 1}, "c": {"d": 2}, "e": ["x.png"]}))
    assert_same_data(root)


def test_an_empty_class_file_is_named(load_folder, tmp_path):
    (write_flat_folder(tmp_path / "images") / "0007.cls").write_text("\n")
    with pytest.raises(UserError, match=r"0007\.cls is empty"):
        load_folder(tmp_path / "images")
