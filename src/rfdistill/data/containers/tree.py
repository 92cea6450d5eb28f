"""Folders, zip and tar archives, as their members. Nothing is unpacked to disk, so a member's name cannot lead out."""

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
from typing import IO

from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.storage.formats import file_digest

ARCHIVE = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)
_SYSTEM_FOLDERS = {"__macosx", "__pycache__", "@eadir", "$recycle.bin"}
_IN_MEMORY = 2**26  # bytes. Readers seek backwards, which in a compressed stream means starting again.


def list_files(
    root: Path, holds_images: Callable[[DataFile], bool], reading: ReadState, held: ExitStack
) -> list[DataFile]:
    """In an order that reads an archive from its start to its end. Archives stay open for as long as `held` does."""
    require(
        root.exists(), f"{root} is not a folder or a file: give a folder of images, an archive, or a file of arrays."
    )
    if root.is_file():
        return (
            list(_archive(root, (), reading, held)) if ARCHIVE.search(root.name) else [file_on_disk(root, root.parent)]
        )
    paths = list(_walk(root, ()))
    loose = [file_on_disk(path, root) for path in paths]
    if any(map(holds_images, loose)):  # then an archive is most often what they were unpacked from
        return loose
    members: list[DataFile] = []
    for path, member in zip(paths, loose, strict=True):
        stem = ARCHIVE.sub("", path.name)
        # The archive's name may be a split's or a class's. With a number in it, it is a shard's.
        own = [split] if (split := find_split_in_name(stem)) else [] if re.search(r"\d", stem) else [stem]
        members += [member] if stem == path.name else _archive(path, (*member.name.parent.parts, *own), reading, held)
    return members


def file_on_disk(path: Path, root: Path) -> DataFile:
    def guarded(read: Callable[[], object]) -> Callable[[], object]:
        def attempt() -> object:
            try:
                return read()
            except OSError as error:
                raise UserError(f"{path} cannot be read ({error.strerror}): replace or remove it.") from error

        return attempt

    name = _normal(path.relative_to(root).as_posix())
    return DataFile(name, str(path), guarded(partial(path.open, "rb")), guarded(partial(file_digest, path)))  # type: ignore[arg-type]


def _normal(name: str) -> PurePosixPath:
    # macOS stores accents decomposed, which would otherwise sort and compare differently.
    parts = unicodedata.normalize("NFC", name).replace("\\", "/").split("/")
    return PurePosixPath(*(part for part in parts if part not in ("", ".", "..")))


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_FOLDERS


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:  # a link back up the tree
        return
    for path in sorted(folder.iterdir()):
        if not _is_clutter(path.name):
            yield from _walk(path, (*above, real)) if path.is_dir() else [path]


def _archive(path: Path, under: tuple[str, ...], reading: ReadState, held: ExitStack) -> Iterator[DataFile]:
    digest = cache(partial(file_digest, path))
    try:
        entries = (_zip if path.suffix.lower() == ".zip" else _tar)(path, reading, held)
        for text, size, opener in entries:
            reading.count_bytes(size, str(path))
            if not any(map(_is_clutter, (name := _normal(text)).parts)):
                shown = f"{name} in {path}"
                yield DataFile(PurePosixPath(*under, name), shown, partial(_opened, opener, size, shown), digest)
    except (*ARCHIVE_ERRORS, OSError) as error:
        raise UserError(
            f"{path} is not a whole archive ({summarize_error(error)}): download or pack it again."
        ) from error


def _opened(opener: Callable[[], IO[bytes] | None], size: int, shown: str) -> IO[bytes]:
    try:
        stream = opener()
        assert stream is not None
        return io.BytesIO(stream.read()) if size <= _IN_MEMORY else stream
    except (*ARCHIVE_ERRORS, OSError, RuntimeError) as error:  # the last is how zipfile asks for a password
        raise UserError(
            f"{shown} cannot be unpacked ({summarize_error(error)}): pack it again, without a password."
        ) from error


_Entries = Iterator[tuple[str, int, Callable[[], IO[bytes] | None]]]


def _zip(path: Path, reading: ReadState, held: ExitStack) -> _Entries:
    archive = held.enter_context(zipfile.ZipFile(path))
    for info in archive.infolist():
        if not info.is_dir():
            yield _zip_name(info), info.file_size, partial(archive.open, info)


def _zip_name(info: zipfile.ZipInfo) -> str:
    """macOS and Info-ZIP write UTF-8 without saying so."""
    try:
        return info.filename if info.flag_bits & 0x800 else info.filename.encode("cp437").decode()
    except UnicodeError:
        return info.filename


def _tar(path: Path, reading: ReadState, held: ExitStack) -> _Entries:
    archive = held.enter_context(tarfile.open(path))  # noqa: SIM115
    links = 0
    for info in archive:
        links += info.issym() or info.islnk()
        if info.isfile():
            yield info.name, info.size, partial(archive.extractfile, info)
    # tarfile takes a header that is cut off for the end of the archive.
    archive.fileobj.seek(archive.offset)
    if archive.fileobj.read(512) != bytes(512):
        raise EOFError("it is cut short")
    if links:
        reading.notes.append(f"{links} links in {path.name} are left out: pack it with tar --dereference to keep them.")
