"""Pairing the files of several folders by their names, as hr/train/0001.png with lr/train/0001.png."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath

from rfdistill.data.containers.arrays import Part, open_npy
from rfdistill.data.containers.files import DataFile, ReadState, list_files
from rfdistill.data.pictures.pillow import is_picture
from rfdistill.data.selection import Selection
from rfdistill.errors import require
from rfdistill.settings.data import DataSettings


def names_folders(root: Path, files: Sequence[DataFile], settings: DataSettings) -> bool:
    """Say whether the `settings` name a folder of examples among the `files` at `root`, beside it, or at its path."""
    names = [name for name in (settings.conditions or {}).values() or [settings.samples] if isinstance(name, str)]
    if not names or any(file.suffix == ".zarr" for file in files):  # whose arrays are folders too
        return False
    folders = {folder for file in files if holds_one_example(file) for folder in file.name.parts[:-1]}
    return any(name.rstrip("/") in folders or (root.is_dir() and _find_outside(root, name)) for name in names)


def select_folders(
    root: Path, files: Sequence[DataFile], settings: DataSettings, state: ReadState, open_archives: ExitStack
) -> Selection:
    """Select the files in the folder data.samples, or else all that are no condition, with their conditions."""
    examples, conditions = list(filter(holds_one_example, files)), settings.conditions or {}

    def list_folder(name: str) -> list[DataFile]:
        """Return the files of the folder `name`, each named by its path without that folder."""
        name = name.rstrip("/")
        if found := [file for file in examples if name in file.name.parent.parts]:
            return [replace(file, name=PurePosixPath(*(p for p in file.name.parts if p != name))) for file in found]
        if outside := _find_outside(root, name):
            found = list(filter(holds_one_example, list_files(outside, holds_one_example, state, open_archives)))
        require(found, f"No folder {name} with images or .npy files is in or beside {root}: check its name.")
        return found

    def locate(file: DataFile) -> tuple[Path, str | None]:
        return Path(file.path).resolve(), file.member

    folders = {argument: list_folder(name) for argument, name in conditions.items()}
    taken = {locate(file) for found in folders.values() for file in found}
    samples = list_folder(settings.samples) if settings.samples else [f for f in examples if locate(f) not in taken]
    require(samples, f"{root} holds only conditions: name the samples' folder in data.samples.")
    paired = {}
    for argument, found in folders.items():
        by_name = {file.name.with_suffix(""): file for file in found}
        require(len(by_name) == len(found), f"Files in {conditions[argument]} differ only in their suffix: keep one.")
        for file in samples:
            require(
                file.name.with_suffix("") in by_name,
                f"{file.display_name} has no {file.name.with_suffix('')} in {conditions[argument]}, for {argument}: "
                "give each sample a file of its name there, and check data.samples.",
            )
        paired[argument] = [_open_row(by_name[file.name.with_suffix("")]) for file in samples]
    other_files = [file for file in files if not holds_one_example(file)]
    return Selection(settings.samples or str(root), list(map(_open_row, samples)), paired, other_files=other_files)


def holds_one_example(file: DataFile) -> bool:
    """Say whether `file` is an image or a .npy file, as those in a paired folder are."""
    return is_picture(file) or file.suffix == ".npy"


def _open_row(file: DataFile) -> Part:
    return Part(file, open_npy(file).as_row() if file.suffix == ".npy" else None)


def _find_outside(root: Path, name: str) -> Path | None:
    """Return the folder at the path `name`, counted from `root`, from beside it or from here, or None."""
    path = Path(name).expanduser()
    return next(
        (folder for folder in (root / path, root.parent / path, path) if folder.is_dir() and not folder.samefile(root)),
        None,
    )
