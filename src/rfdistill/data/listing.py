"""Finding the images in a user's folder, with the split and the class that their place gives them."""

import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rfdistill.errors import require

SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".bmp", ".tif", ".tiff"}
_OTHER_IMAGES = {".gif", ".heic", ".heif", ".avif", ".jxl", ".ppm", ".pgm", ".dng", ".psd", ".svg"}
_SYSTEM_FOLDERS = {"__macosx", "__pycache__", "@eadir", "$recycle.bin"}
_SPLIT_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class ImageFile:
    path: Path
    split: str
    label: int | None


@dataclass(frozen=True)
class Listing:
    files: list[ImageFile]
    classes: list[str] | None
    notes: list[str]


def list_images(root: Path) -> Listing:
    require(root.is_dir(), f"data.root={root} is not a folder: point it to the folder that holds the images.")
    found = list(_walk(root, ()))
    paths = [path for path in found if path.suffix.lower() in SUFFIXES]
    require(paths, f"No PNG, JPEG, WebP, BMP or TIFF image is under {root}: check data.root.")
    notes = []
    if skipped := [path for path in found if path.suffix.lower() in _OTHER_IMAGES]:
        notes.append(f"{len(skipped)} images in other formats are left out, such as {skipped[0].name}.")

    # A folder that holds every image, as an unpacked archive does, is neither a split nor a class.
    top = Path(os.path.commonpath([path.parent for path in paths]))
    places = {path: path.relative_to(top).parts[:-1] for path in paths}
    splits = {path: _SPLIT_FOLDERS.get(parts[0].lower()) if parts else None for path, parts in places.items()}
    if _has_split_folders(splits):
        places = {path: parts[1:] for path, parts in places.items()}
    else:
        splits = dict.fromkeys(paths, "train")

    # macOS stores accents decomposed, which would otherwise sort and compare differently.
    names = {path: unicodedata.normalize("NFC", parts[0]) for path, parts in places.items() if parts}
    if names:
        stray = next((path for path in paths if path not in names), None)
        require(stray is None, f"{stray} is in no class folder, but other images are: move it into one.")
    classes = _in_order(set(names.values()))
    labelled = len(classes) > 1
    index = {name: i for i, name in enumerate(classes)}
    files = [ImageFile(path, splits[path] or "train", index[names[path]] if labelled else None) for path in paths]
    unseen = set(classes) - {names.get(file.path) for file in files if file.split == "train"}
    require(
        not (labelled and unseen),
        f"The classes {sorted(unseen)} have no training images: use the same class folders in every split.",
    )
    return Listing(files, classes if labelled else None, notes)


def _has_split_folders(splits: dict[Path, str | None]) -> bool:
    kinds = set(splits.values())
    stray = next((path for path, split in splits.items() if split is None), None)
    if stray is None:
        require("train" in kinds, "data.root has split folders but no train/: add it, or point inside one.")
        return True
    # Alone among other folders, train/ is a class: that of trains.
    require(
        not ("train" in kinds and kinds & {"validation", "test"}),
        f"{stray} is outside the split folders: move it into one, or out of data.root.",
    )
    return False


def _in_order(names: set[str]) -> list[str]:
    numeric = all(name.isdecimal() for name in names)
    return sorted(names, key=lambda name: (int(name) if numeric else 0, name))


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:  # a link back up the tree
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _SYSTEM_FOLDERS:
            continue
        if path.is_dir():
            yield from _walk(path, (*above, real))
        else:
            yield path
