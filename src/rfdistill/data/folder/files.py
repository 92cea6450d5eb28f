"""Choosing which of the files at a path are read as images, and saying why others are not."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rfdistill.data.containers import arrays, binary, cifar, parquet, pictures, statistics, tables
from rfdistill.data.containers.named import find_containers
from rfdistill.data.containers.records import DataFile
from rfdistill.data.containers.tree import file_on_disk, list_files
from rfdistill.data.folder.decoding import Decoder, new_read_state
from rfdistill.data.split_names import SPLITS
from rfdistill.errors import UserError
from rfdistill.settings.data import MIN_IMAGES, DataSettings

# Nobody expects these to be read as images, so they are skipped without a note.
_IGNORED_SUFFIXES = {".txt", ".md", ".json", ".yaml", ".yml", ".db", ".ini", ".py", ".ipynb", ".html", ".xml", ".log"}
# These may hold images, which the user has to convert.
_UNSUPPORTED_SUFFIXES = {".mat", ".pkl", ".pickle", ".mdb", ".arrow", ".tfrecord", ".dcm", ".heic", ".7z", ".rar"}


@contextmanager
def open_files(root: Path, settings: DataSettings) -> Iterator[tuple[list[DataFile], list[DataFile], list[str]]]:
    """Yield the files at `root` that go to the decoder, the other files, and notes, while keeping archives open."""
    state = new_read_state(settings)
    with ExitStack() as open_archives:
        files = list_files(root, _can_hold_images, state, open_archives)
        if root.is_file() and settings.labels is None:
            files += _find_companions(root)
        image_files, unused = _choose_image_files(files, state.notes)
        claimed = {*image_files, *unused}
        yield image_files, [file for file in files if file not in claimed], state.notes


def holds_only_arrays(root: Path) -> bool:
    """Say whether `root` is a table, or has named arrays and nothing that is read as images by its suffix."""
    files = (file_on_disk(path, path.parent) for path in (root.rglob("*") if root.is_dir() else [root]))
    if any(map(_can_hold_images, files)):
        return False
    return any(path == root or path.suffix.lower() not in tables.SUFFIXES for path in find_containers(root))


def _has_image_suffix(file: DataFile) -> bool:
    """Return whether `file` has the suffix of an image, a NumPy array or a Parquet file."""
    return file.suffix in pictures.image_suffixes() | arrays.SUFFIXES | parquet.SUFFIXES


def _can_hold_images(file: DataFile) -> bool:
    return _has_image_suffix(file) or binary.find_format(file) is not None


def _find_companions(path: Path) -> list[DataFile]:
    """Return the files beside `path` that hold its labels or class names, as labels.npy does for images.npy."""
    file = file_on_disk(path, path.parent)
    binary_format = binary.find_format(file)
    if not binary_format and file.suffix != ".npy":
        return []
    paths = (other for other in sorted(path.parent.iterdir()) if other != path and other.is_file())
    siblings = (file_on_disk(other, path.parent) for other in paths)
    if binary_format:
        return [sibling for sibling in siblings if binary_format.is_companion(sibling, file)]
    return [sibling for sibling in siblings if sibling.suffix == ".npy" and arrays.is_label_array(sibling)]


def _choose_image_files(files: list[DataFile], notes: list[str]) -> tuple[list[DataFile], list[DataFile]]:
    """Return the files to decode, and those that look like such but are left out. Appends the reasons to `notes`."""
    image_files = [file for file in files if _has_image_suffix(file)]
    statistics_files = list(filter(statistics.holds_only_statistics, image_files))
    image_files = [file for file in image_files if file not in statistics_files]
    # Beside a whole data set, binary files are most often what it was converted from. A few pictures are previews.
    has_arrays = any(file.suffix not in pictures.image_suffixes() for file in image_files)
    if has_arrays or len(image_files) >= len(SPLITS) * MIN_IMAGES:
        unused = [file for file in files if binary.find_format(file)]
    elif binary_files := binary.select_files(files):
        image_files, unused = binary_files, image_files
    else:
        unused = []
    if statistics_files and not image_files:
        raise UserError(statistics.describe_misplaced_statistics(statistics_files[0]))
    if unused:
        notes.append(
            f"{len(unused)} files such as {unused[0].name} are left out, since {image_files[0].name} and its like "
            "are read instead."
        )
    notes += [f"{file.name} is left out, since it holds statistics and no images." for file in statistics_files]
    return image_files, unused + statistics_files


def require_images(root: Path, decoder: Decoder, other_files: list[DataFile]) -> None:
    """Raise a UserError, with the likely reason, if the files of `decoder` hold no image at all."""
    if decoder.files and sum(decoder.survey.counts):
        return
    cifar.refuse_pickled_batches(other_files)
    if decoder.files:
        raise UserError(f"{decoder.files[0].display_name} holds labels at most: give the images that they belong to.")
    unsupported = next((file.suffix for file in other_files if file.suffix in _UNSUPPORTED_SUFFIXES), None)
    advice = f"convert its {unsupported} files to one of those" if unsupported else "check the path"
    raise UserError(
        f"No PNG, JPEG or other image, NumPy array, Parquet file, IDX file or CIFAR batch is in {root}: {advice}."
    )


def describe_skipped_files(files: list[DataFile]) -> list[str]:
    """Return a note that counts these unread files by suffix, or no note if all are text, code and the like."""
    counts = Counter(file.suffix or "suffixless" for file in files if file.suffix not in _IGNORED_SUFFIXES)
    if not counts:
        return []
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(6))
    return [f"{counts.total()} files are left out, since they are no images or labels that we read: {kinds}."]
