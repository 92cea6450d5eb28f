"""Listing the files in folders, and in zip and tar archives, within the limits on what is read.

Nothing is unpacked to disk, so a path inside an archive cannot lead outside it.
"""

import io
import lzma
import os
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.settings.data import DataSettings
from rfdistill.storage.formats import file_digest, json_digest

ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)
_ARCHIVE_SUFFIX = re.compile(r"(?<!\.zarr)\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
_SYSTEM_FOLDERS = {"__macosx", "__pycache__", "@eadir", "$recycle.bin"}
_ZARR_FILES = {"zarr.json", ".zgroup", ".zarray"}
_MAX_BUFFERED_BYTES = 2**26
_ZIP_UTF8_FLAG = 0x800

_Entry = tuple[str, int, Callable[[], Any]]  # a file in an archive: its name, its unpacked size, and how to open it


@dataclass
class ReadState:
    """The size limits of one pass over a data set's files, and the `notes` that tell the user what it skipped."""

    max_pixels: int
    max_bytes: int
    total_bytes: int = 0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_settings(cls, settings: DataSettings) -> "ReadState":
        return cls(settings.max_pixels, settings.max_bytes)

    def count_bytes(self, size: int, display_name: str) -> None:
        """Add `size` unpacked bytes to the total, and raise a UserError if that exceeds `max_bytes`."""
        self.total_bytes += size
        require(
            self.total_bytes <= self.max_bytes,
            f"{display_name} unpacks to more than {self.max_bytes:,} bytes: use less of it, or raise data.max_bytes.",
        )

    def check_size(self, height: int, width: int, display_name: str) -> None:
        """Raise a UserError if an image of this size has more than `max_pixels` pixels."""
        require(
            height * width <= self.max_pixels,
            f"{display_name} has more than {self.max_pixels:,} pixels: shrink it, or raise data.max_pixels.",
        )


@contextmanager
def report_damage(display_name: str, kind: str, fix: str = "save it again", *errors: type[Exception]) -> Iterator[None]:
    """Turn the usual errors of reading a damaged file of this `kind`, and these `errors`, into a UserError."""
    expected: tuple[type[Exception], ...] = (ValueError, OSError, RuntimeError, *ARCHIVE_ERRORS, *errors)
    try:
        yield
    except expected as error:
        raise UserError(f"{display_name} is not a whole {kind} ({summarize_error(error)}): {fix}.") from error


@dataclass(frozen=True, eq=False, slots=True)
class DataFile:
    """The file at `path`, or the `member` of the archive there that `unpack` opens. A zarr folder counts as a file.

    `name` is its path within the data set, and `suffix` is in lower case.
    """

    name: PurePosixPath
    suffix: str
    path: str
    member: str | None = None
    unpack: Callable[[], IO[bytes]] | None = None

    @classmethod
    def on_disk(cls, path: str | Path, name: str | None = None) -> "DataFile":
        """Return the file at `path`, which goes by its last part unless it is given a `name`."""
        normalized = _normalize_path(name or Path(path).absolute().name)
        return cls(normalized, normalized.suffix.lower(), str(path))

    @property
    def display_name(self) -> str:
        """How messages call the file."""
        return f"{self.member} in {self.path}" if self.member else self.path

    def open(self) -> IO[bytes]:
        """Return a stream of the file's bytes, which can seek."""
        with _report_unreadable(self.path):
            return self.unpack() if self.unpack else open(self.path, "rb")  # noqa: PTH123

    def count_bytes(self) -> int:
        """Return the file's size."""
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)


def digest_path(path: str) -> str:
    """Return the hash of a file, or of all files in a folder that stands for one."""
    with _report_unreadable(path):
        if (folder := Path(path)).is_dir():
            return json_digest([file_digest(file) for file in sorted(folder.rglob("*")) if file.is_file()])
        return file_digest(folder)


@contextmanager
def _report_unreadable(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{path} cannot be read ({error.strerror}): replace or remove it.") from error


def list_files(
    root: Path, holds_data: Callable[[DataFile], bool], state: ReadState, open_archives: ExitStack
) -> list[DataFile]:
    """List the files of the data set at `root`, which is a folder, an archive or a single file.

    Archives in a folder are looked into only if no loose file `holds_data`. Their files come in the order that
    reads an archive from its start to its end, and can be opened until `open_archives` is closed.
    """
    require(
        root.exists(), f"{root} is not a folder or a file: give a folder of images, an archive, or a file of arrays."
    )
    if root.is_file():
        is_archive = _ARCHIVE_SUFFIX.search(root.name)
        return list(_iter_archive(str(root), (), state, open_archives)) if is_archive else [DataFile.on_disk(root)]
    loose_files = list(_walk(root, "", ancestors=()))
    if any(map(holds_data, loose_files)):  # then an archive is most often what they were unpacked from
        return loose_files
    files: list[DataFile] = []
    for file in loose_files:
        if _ARCHIVE_SUFFIX.search(file.path):
            folders = file.name.parent.parts + _archive_as_folders(file.name.name)
            files.extend(_iter_archive(file.path, folders, state, open_archives))
        else:
            files.append(file)
    return files


def _archive_as_folders(name: str) -> tuple[str, ...]:
    """Return the folder that an archive's name stands for: a split or a class, or none for a numbered shard."""
    stem = _ARCHIVE_SUFFIX.sub("", name)
    if split := find_split_in_name(stem):
        return (split,)
    is_shard = re.search(r"\d", stem)
    return () if is_shard else (stem,)


def _normalize_path(name: str) -> PurePosixPath:
    """Return `name` as a relative path with forward slashes and composed accents, and without `.` or `..`."""
    # macOS stores accents decomposed, which would otherwise sort and compare differently.
    parts = unicodedata.normalize("NFC", name).replace("\\", "/").split("/")
    return PurePosixPath("/".join(part for part in parts if part not in ("", ".", "..")))


def _is_hidden_or_system(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_FOLDERS


def _walk(folder: Path, prefix: str, ancestors: tuple[Path, ...]) -> Iterator[DataFile]:
    """Yield every file under `folder` in sorted order, skipping hidden files and links back to its `ancestors`."""
    if (resolved := folder.resolve()) in ancestors:
        return
    with _report_unreadable(str(folder)):
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    if any(entry.name in _ZARR_FILES for entry in entries):
        yield DataFile(_normalize_path(prefix or resolved.name), ".zarr", str(folder))
        return
    for entry in entries:
        if _is_hidden_or_system(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(Path(entry), f"{prefix}{entry.name}/", (*ancestors, resolved))
        else:
            yield DataFile.on_disk(entry.path, prefix + entry.name)


def _iter_archive(
    path: str, folders: tuple[str, ...], state: ReadState, open_archives: ExitStack
) -> Iterator[DataFile]:
    """Yield the files in a zip or tar archive, but for hidden ones, named as if they were unpacked into `folders`."""

    @lru_cache(1)  # readers seek backwards and open a file again, which in a compressed stream means starting again
    def read_whole(opener: Callable[[], Any], size: int) -> bytes:
        return opener().read(size)

    def unpack(opener: Callable[[], Any], size: int, member: str) -> IO[bytes]:
        with report_damage(f"{member} in {path}", "file", "pack it again, without a password"):
            return io.BytesIO(read_whole(opener, size)) if size <= _MAX_BUFFERED_BYTES else opener()

    open_archives.callback(read_whole.cache_clear)
    with report_damage(path, "archive", "download or pack it again"):
        is_zip = path.lower().endswith(".zip")
        entries = _iter_zip_entries(path, open_archives) if is_zip else _iter_tar_entries(path, state, open_archives)
        for entry_name, size, opener in entries:
            state.count_bytes(size, path)
            name = _normalize_path(entry_name)
            if not any(map(_is_hidden_or_system, name.parts)):
                open_entry = partial(unpack, opener, size, str(name))
                yield DataFile(PurePosixPath(*folders, name), name.suffix.lower(), path, str(name), open_entry)


def _iter_zip_entries(path: str, open_archives: ExitStack) -> Iterator[_Entry]:
    """Yield the name, the unpacked size and an opener of each file in a zip archive."""
    archive = open_archives.enter_context(zipfile.ZipFile(path))
    for info in archive.infolist():
        if not info.is_dir():
            yield _decode_zip_name(info), info.file_size, partial(archive.open, info)


def _decode_zip_name(info: zipfile.ZipInfo) -> str:
    """Return a zip entry's name, read as UTF-8 where possible: macOS and Info-ZIP write that without saying so."""
    try:
        return info.filename if info.flag_bits & _ZIP_UTF8_FLAG else info.filename.encode("cp437").decode()
    except UnicodeError:
        return info.filename


def _iter_tar_entries(path: str, state: ReadState, open_archives: ExitStack) -> Iterator[_Entry]:
    """Yield the name, the size and an opener of each file in a tar archive. Links are left out, with a note."""
    archive = open_archives.enter_context(tarfile.open(path))  # noqa: SIM115
    links = 0
    for info in archive:
        if info.issym() or info.islnk():
            links += 1
        if info.isfile():
            yield info.name, info.size, partial(archive.extractfile, info)
    # tarfile takes a header that is cut off for the end of the archive, so look for the block of zeros that ends it.
    archive.fileobj.seek(archive.offset)
    if archive.fileobj.read(512) != bytes(512):
        raise EOFError("it is cut short")
    if links:
        state.notes.append(f"{links} links in {path} are left out: pack it with tar --dereference to keep them.")
