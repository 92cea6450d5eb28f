"""Pairing the files of several folders by their names, as hr/train/0001.png with lr/train/0001.png."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from rfdistill.data.containers import pictures
from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.data.containers.tree import list_files
from rfdistill.errors import require


@dataclass(frozen=True)
class PairedFiles:
    """The file of each sample, the file of each of its conditions by argument, and the `others`, such as tables."""

    samples: list[DataFile]
    conditions: dict[str, list[DataFile]]
    others: list[DataFile]


def is_folder_name(root: Path, name: str) -> bool:
    """Say whether `name` is a folder inside the folder `root`, beside it, or at that path."""
    return root.is_dir() and bool(
        _find_outside(root, name) or any(path.is_dir() for path in root.rglob(Path(name).name))
    )


def pair_files(
    root: Path, samples: str | None, conditions: dict[str, str], state: ReadState, archives: ExitStack
) -> PairedFiles:
    """Return the files in the folder `samples`, or else all under `root` that are no condition, with theirs."""
    inside = list_files(root, holds_one_example, state, archives)
    examples = list(filter(holds_one_example, inside))

    def list_folder(name: str) -> list[DataFile]:
        """Return the files of the folder `name`, each named by its path without that folder."""
        name = name.rstrip("/")
        if found := [file for file in examples if name in file.name.parent.parts]:
            return [replace(file, name=PurePosixPath(*(p for p in file.name.parts if p != name))) for file in found]
        outside = _find_outside(root, name)
        found = (
            list(filter(holds_one_example, list_files(outside, holds_one_example, state, archives))) if outside else []
        )
        require(found, f"No folder {name} with images or .npy files is in or beside {root}: check its name.")
        return found

    folders = {argument: list_folder(name) for argument, name in conditions.items()}
    taken = {Path(file.display_name).resolve() for files in folders.values() for file in files}
    sample_files = [file for file in examples if Path(file.display_name).resolve() not in taken]
    sample_files = list_folder(samples) if samples else sample_files
    require(sample_files, f"{root} holds only conditions: name the samples' folder in data.samples.")
    paired = {}
    for argument, files in folders.items():
        by_name = {file.name.with_suffix(""): file for file in files}
        require(len(by_name) == len(files), f"Files in {conditions[argument]} differ only in their suffix: keep one.")
        for file in sample_files:
            require(
                file.name.with_suffix("") in by_name,
                f"{file.display_name} has no {file.name.with_suffix('')} in {conditions[argument]}, for {argument}: "
                "give each sample a file of its name there, and check data.samples.",
            )
        paired[argument] = [by_name[file.name.with_suffix("")] for file in sample_files]
    return PairedFiles(sample_files, paired, [file for file in inside if not holds_one_example(file)])


def holds_one_example(file: DataFile) -> bool:
    """Say whether `file` is an image or a .npy file, as those in a paired folder are."""
    return file.suffix in pictures.image_suffixes() | {".npy"}


def _find_outside(root: Path, name: str) -> Path | None:
    """Return the folder at the path `name`, counted from `root`, from beside it or from here, or None."""
    path = Path(name).expanduser()
    return next(
        (folder for folder in (root / path, root.parent / path, path) if folder.is_dir() and not folder.samefile(root)),
        None,
    )
