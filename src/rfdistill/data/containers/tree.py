"""Listing the files in folders, and in zip and tar archives.

Nothing is unpacked to disk, so a path inside an archive cannot lead outside it.
"""

import io
import lzma
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.storage.formats import file_digest, json_digest

ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)
_ARCHIVE_SUFFIX = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
_SYSTEM_FOLDERS = {"__macosx", "__pycache__", "@eadir", "$recycle.bin"}
_MAX_BUFFERED_BYTES = 2**26
_ZIP_UTF8_FLAG = 0x800

_T = TypeVar("_T")
_Opener = Callable[[], IO[bytes] | None]
_Entry = tuple[str, int, _Opener]  # a file in an archive: its name, its unpacked size, and how to open it


def list_files(
    root: Path, holds_images: Callable[[DataFile], bool], state: ReadState, open_archives: ExitStack
) -> list[DataFile]:
    """List the files of the data set at `root`, which is a folder, an archive or a single file.

    Archives in a folder are looked into only if no loose file `holds_images`. Their files come in the order that
    reads an archive from its start to its end, and can be opened until `open_archives` is closed.
    """
    require(
        root.exists(), f"{root} is not a folder or a file: give a folder of images, an archive, or a file of arrays."
    )
    if root.is_file():
        if _ARCHIVE_SUFFIX.search(root.name):
            return list(_iter_archive(root, (), state, open_archives))
        return [file_on_disk(root, root.parent)]
    paths = list(_walk(root, ancestors=()))
    loose_files = [file_on_disk(path, root) for path in paths]
    if any(map(holds_images, loose_files)):  # then an archive is most often what they were unpacked from
        return loose_files
    files: list[DataFile] = []
    for path, file in zip(paths, loose_files, strict=True):
        if _ARCHIVE_SUFFIX.search(path.name):
            folders = file.name.parent.parts + _archive_as_folders(path)
            files.extend(_iter_archive(path, folders, state, open_archives))
        else:
            files.append(file)
    return files


def _archive_as_folders(path: Path) -> tuple[str, ...]:
    """Return the folder that an archive's name stands for: a split or a class, or none for a numbered shard."""
    stem = _ARCHIVE_SUFFIX.sub("", path.name)
    if split := find_split_in_name(stem):
        return (split,)
    is_shard = re.search(r"\d", stem)
    return () if is_shard else (stem,)


def file_on_disk(path: Path, root: Path) -> DataFile:
    """Return the file at `path` as a `DataFile` that is named relative to `root`."""

    def read_or_report(read: Callable[[Path], _T]) -> _T:
        """Call `read` on the path, and turn an OSError into a UserError that names the file."""
        try:
            return read(path)
        except OSError as error:
            raise UserError(f"{path} cannot be read ({error.strerror}): replace or remove it.") from error

    return DataFile(
        name=_normalize_path(path.relative_to(root).as_posix()),
        display_name=str(path),
        open=lambda: read_or_report(lambda file: file.open("rb")),
        digest=lambda: read_or_report(_digest_path),
    )


def _digest_path(path: Path) -> str:
    """Return the hash of a file, or of all files in a folder that stands for one, as a zarr store does."""
    return (
        json_digest([file_digest(file) for file in sorted(path.rglob("*")) if file.is_file()])
        if path.is_dir()
        else file_digest(path)
    )


def _normalize_path(name: str) -> PurePosixPath:
    """Return `name` as a relative path with forward slashes and composed accents, and without `.` or `..`."""
    # macOS stores accents decomposed, which would otherwise sort and compare differently.
    parts = unicodedata.normalize("NFC", name).replace("\\", "/").split("/")
    return PurePosixPath(*(part for part in parts if part not in ("", ".", "..")))


def _is_hidden_or_system(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_FOLDERS


def _walk(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    """Yield every file under `folder` in sorted order, skipping hidden files and links back to its `ancestors`."""
    resolved = folder.resolve()
    if resolved in ancestors:
        return
    for path in sorted(folder.iterdir()):
        if _is_hidden_or_system(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, (*ancestors, resolved))
        else:
            yield path


def _iter_archive(
    path: Path, folders: tuple[str, ...], state: ReadState, open_archives: ExitStack
) -> Iterator[DataFile]:
    """Yield the files in a zip or tar archive, but for hidden ones, named as if they were unpacked into `folders`."""
    digest = cache(partial(file_digest, path))
    try:
        is_zip = path.suffix.lower() == ".zip"
        entries = _iter_zip_entries(path, open_archives) if is_zip else _iter_tar_entries(path, state, open_archives)
        for entry_name, size, opener in entries:
            state.count_bytes(size, str(path))
            name = _normalize_path(entry_name)
            if any(map(_is_hidden_or_system, name.parts)):
                continue
            display_name = f"{name} in {path}"
            open_entry = partial(_open_entry, opener, size, display_name)
            yield DataFile(PurePosixPath(*folders, name), display_name, open_entry, digest)
    except (*ARCHIVE_ERRORS, OSError) as error:
        cause = summarize_error(error)
        raise UserError(f"{path} is not a whole archive ({cause}): download or pack it again.") from error


def _open_entry(opener: _Opener, size: int, display_name: str) -> IO[bytes]:
    """Open a file inside an archive, and read it into memory unless it is large.

    Readers seek backwards, which in a compressed stream means starting again.
    """
    try:
        stream = opener()
        assert stream is not None
        return io.BytesIO(stream.read(size)) if size <= _MAX_BUFFERED_BYTES else stream
    except (*ARCHIVE_ERRORS, OSError, RuntimeError) as error:  # the last is how zipfile asks for a password
        cause = summarize_error(error)
        raise UserError(f"{display_name} cannot be unpacked ({cause}): pack it again, without a password.") from error


def _iter_zip_entries(path: Path, open_archives: ExitStack) -> Iterator[_Entry]:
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


def _iter_tar_entries(path: Path, state: ReadState, open_archives: ExitStack) -> Iterator[_Entry]:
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
        state.notes.append(f"{links} links in {path.name} are left out: pack it with tar --dereference to keep them.")
