"""Atomic writes, the cache and locks keep stored files whole when the disk fails."""

import errno
import resource
import signal

import pytest

from rfdistill.errors import UserError
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import read_versioned
from rfdistill.storage.locks import lock_for_writing, wait_for_lock


def test_a_write_that_runs_out_of_room_leaves_the_previous_file_whole(tmp_path):
    path = tmp_path / "student.ckpt"
    atomic.write_bytes(path, b"previous")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(OSError, match=r"student\.ckpt") as failure:
            atomic.write_tensors(path, {"weights": bytes(2**21)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert failure.value.errno == errno.EFBIG
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("student.ckpt", b"previous")]


def test_a_failed_folder_write_leaves_the_previous_folder(tmp_path):
    atomic.write_text(tmp_path / "model/a", "old")
    with pytest.raises(RuntimeError), atomic.create_folder(tmp_path / "model") as folder:
        (folder / "a").write_text("new")
        raise RuntimeError
    assert (tmp_path / "model/a").read_text() == "old"


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: (entry / "value").write_text("VALUE"),
        lambda entry: (entry / "value").unlink(),
        lambda entry: (entry / "entry.json").write_text("{"),
    ],
)
def test_a_cache_entry_is_built_once_for_each_key_and_again_when_damaged(tmp_path, damage):
    built = []

    def get_entry(key):
        return Cache(tmp_path).get_or_build(
            "kind", {"key": key}, lambda folder: built.append((folder / "value").write_text("value"))
        )

    assert get_entry(1) == get_entry(1) != get_entry(2)
    damage(get_entry(1))
    assert (get_entry(1) / "value").read_text() == "value"
    assert len(built) == 3


def test_a_newer_format_is_refused(tmp_path):
    atomic.write_json(tmp_path / "run.json", {"format_version": 99})
    with pytest.raises(UserError, match="upgrade rfdistill"):
        read_versioned(tmp_path / "run.json")


def test_a_cache_entry_is_left_alone_after_an_io_error(tmp_path, monkeypatch):
    entry = Cache(tmp_path).get_or_build("kind", {}, lambda folder: (folder / "value").write_text("value"))

    def fail_with_io_error(path):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr("rfdistill.storage.cache.file_digest", fail_with_io_error)
    monkeypatch.setattr("rfdistill.storage.formats._RETRY_PAUSES", ())
    with pytest.raises(OSError, match="Input/output"):
        Cache(tmp_path).get_or_build("kind", {}, pytest.fail)
    assert (entry / "value").read_text() == "value"


@pytest.mark.parametrize("lock", [lock_for_writing, lambda folder: wait_for_lock(folder / "a.lock")])
def test_without_flock_a_job_stops_and_takes_no_lock_that_would_outlive_it(tmp_path, monkeypatch, lock):
    def unsupported_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    with monkeypatch.context() as patch, pytest.raises(UserError, match="has no flock"):
        patch.setattr("fcntl.flock", unsupported_flock)
        with lock(tmp_path):
            pass
    with lock(tmp_path):
        pass
