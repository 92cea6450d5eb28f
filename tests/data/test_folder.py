"""A folder of image files gives the same splits however the files were saved, and a bad file is named."""

import unicodedata

import numpy as np
import pytest
from PIL import Image

from rfdistill.errors import UserError

GRAY = np.random.default_rng(0).integers(0, 256, (24, 8, 12), np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (24, 8, 12, 3), np.uint8)


def rotated_exif_saver(suffix):
    """Return a function that saves an image rotated, with the EXIF tag that rotates it back."""

    def save(image, stem):
        exif = Image.Exif()
        exif[0x0112] = 6
        image.transpose(Image.Transpose.ROTATE_90).save(f"{stem}.{suffix}", exif=exif, lossless=True)

    return save


def sixteen_bit_saver(suffix):
    """Return a function that saves a gray image with 16 bits a pixel."""
    return lambda image, stem: Image.fromarray(np.asarray(image).astype(np.uint16) * 257).save(f"{stem}.{suffix}")


SAVERS = {
    "upper case": lambda image, stem: image.save(f"{stem}.PNG"),
    "bmp": lambda image, stem: image.save(f"{stem}.bmp"),
    "webp": lambda image, stem: image.save(f"{stem}.WebP", lossless=True),
    "tiff": lambda image, stem: image.save(f"{stem}.tif"),
    "wrong suffix": lambda image, stem: image.save(f"{stem}.jpg", "PNG"),
    "rgb": lambda image, stem: image.convert("RGB").save(f"{stem}.png"),
    "alpha": lambda image, stem: image.convert("RGBA").save(f"{stem}.png"),
    "cmyk": lambda image, stem: image.convert("CMYK").save(f"{stem}.tiff"),
    "palette": lambda image, stem: image.convert("RGB").quantize(256).save(f"{stem}.png"),
    "exif png": rotated_exif_saver("png"),
    "exif tiff": rotated_exif_saver("tiff"),
    "exif webp": rotated_exif_saver("webp"),
    "renamed": lambda image, stem: image.save(stem.with_name(f"été {99 - int(stem.name)} (1).png")),
}
GRAY_SAVERS = {"16-bit png": sixteen_bit_saver("png"), "16-bit tiff": sixteen_bit_saver("tiff")}


def write_images(root, images=GRAY, save=lambda image, stem: image.save(f"{stem}.png"), folders=("cat", "élan")):
    """Save `images` under `root`, dealing them to the class `folders` in turn, and return `root`."""
    for index, pixels in enumerate(images):
        folder = root / folders[index % len(folders)]
        folder.mkdir(parents=True, exist_ok=True)
        save(Image.fromarray(pixels), folder / str(index))
    return root


@pytest.mark.parametrize(
    ("images", "saver"), [*((GRAY, name) for name in SAVERS | GRAY_SAVERS), *((COLOUR, name) for name in SAVERS)]
)
def test_the_same_pixels_give_the_same_splits_however_they_were_saved(load_folder, tmp_path, images, saver):
    other = write_images(tmp_path / "other", images, (SAVERS | GRAY_SAVERS)[saver])
    assert load_folder(other).to_record() == load_folder(write_images(tmp_path / "clean", images)).to_record()


def test_pixels_and_labels_match_the_files_and_are_memory_mapped(load_folder, tmp_path):
    splits = load_folder(write_images(tmp_path / "images", COLOUR))
    parts = [part.read() for part in (splits.train, splits.validation, splits.test)]
    loaded = [(image.numpy().transpose(1, 2, 0).tobytes(), int(y)) for p in parts for image, y in zip(*p, strict=True)]
    assert sorted(loaded) == sorted((image.tobytes(), index % 2) for index, image in enumerate(COLOUR))
    assert isinstance(splits.train.pixels, np.memmap)


def test_clutter_and_decomposed_accents_change_nothing(load_folder, tmp_path):
    root = write_images(tmp_path / "cluttered", folders=("cat", unicodedata.normalize("NFD", "élan")))
    write_images(root / ".thumbnails", COLOUR)
    write_images(root / "__MACOSX", COLOUR)
    (root / "empty").mkdir()
    for name in ("Thumbs.db", "cat/._0.png", "cat/.DS_Store", "notes.txt"):
        (root / name).write_bytes(b"\0junk")
    assert load_folder(root).to_record() == load_folder(write_images(tmp_path / "clean")).to_record()


def test_split_folders_are_respected_and_a_copy_cannot_leak_into_training(load_folder, tmp_path):
    root = tmp_path / "images"
    write_images(root / "archive/Train")
    write_images(root / "archive/test", GRAY[:6])
    splits = load_folder(root)
    assert splits.sizes == {"train": 14, "validation": 4, "test": 6}
    assert {image.numpy().tobytes() for image in splits.test.read()[0]} == {image.tobytes() for image in GRAY[:6]}
    assert "6 images are exact copies" in splits.notes[0]


@pytest.mark.parametrize(
    ("folders", "classes"),
    [(["."], None), (["photos"], None), (["10", "2"], ["2", "10"]), (["train", "bus"], ["bus", "train"])],
)
def test_classes_come_from_subfolders(load_folder, tmp_path, folders, classes):
    assert load_folder(write_images(tmp_path / "images", folders=folders)).classes == classes


def test_images_of_another_size_are_resized_with_a_note(load_folder, tmp_path):
    root = write_images(tmp_path / "images")
    Image.new("L", (40, 90), 77).save(root / "cat/large.jpeg")
    splits = load_folder(root)
    assert splits.train.shape == (1, 8, 12)
    assert splits.notes == ["1 images are resized and centre-cropped to 8 × 12."]


def test_transparent_pixels_are_white_whatever_they_hide(load_folder, tmp_path):
    root = write_images(tmp_path / "images")
    Image.new("RGBA", (12, 8), (200, 0, 0, 0)).save(root / "cat/clear.png")
    pixels = load_folder(root).train.pixels
    assert pixels.shape[1] == 1 and (pixels.reshape(25, -1) == 255).all(1).sum() == 1


def test_a_changed_file_is_never_served_from_the_cache(load_folder, tmp_path):
    root = write_images(tmp_path / "images")
    before = load_folder(root).to_record()["digest"]
    Image.fromarray(255 - GRAY[0]).save(root / "cat/0.png")
    assert load_folder(root).to_record()["digest"] != before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda root: (root / "cat/0.png").write_bytes((root / "cat/0.png").read_bytes()[:80]),
            r"0\.png is not a read",
        ),
        (lambda root: (root / "cat/x.jpg").touch(), r"x\.jpg is not a readable image"),
        (lambda root: (root / "cat/y.png").symlink_to("nowhere"), r"y\.png cannot be read"),
        (lambda root: Image.new("1", (2000, 2000)).save(root / "cat/big.png"), r"big\.png has more than 1,000,000"),
        (lambda root: Image.new("L", (12, 8)).save(root / "stray.png"), r"stray\.png is in no class folder"),
        (lambda root: [path.unlink() for path in root.rglob("*.png")], "No PNG"),
        (lambda root: [path.unlink() for path in list(root.rglob("*.png"))[5:]], "Each split needs 4"),
    ],
)
def test_a_bad_folder_is_refused_with_its_cause(load_folder, tmp_path, damage, message):
    root = write_images(tmp_path / "images")
    damage(root)
    with pytest.raises(UserError, match=message):
        load_folder(root)
