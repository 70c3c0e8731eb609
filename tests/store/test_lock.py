"""One run at a time, and no run locked out by one that has ended."""

import errno
from dataclasses import replace

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests import small
from tilegeo import StoreError
from tilegeo.store import lock
from tilegeo.workflow.job import load_job


def test_lock_of_another_container_with_the_same_host_name_holds_while_it_beats(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1.0)
    first = load_job(small.workflow(tmp_path))
    second = replace(first, run_id="second")
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "there")
    monkeypatch.setattr(lock, "_process_table", lambda: "first")
    with lock.locked(first):
        monkeypatch.setattr(lock, "_process_table", lambda: "second")
        monkeypatch.setattr(lock, "_running_here", set())
        with pytest.raises(StoreError, match="on there"):
            lock.Lock(second)
    silent = lock.Lock(first)
    monkeypatch.setattr(lock, "_process_table", lambda: "third")
    lock.Lock(second)
    silent.beat()
    with pytest.raises(StoreError, match="taken over"):
        silent.check()


def test_process_can_run_again_after_a_full_disk_kept_it_from_releasing_its_lock(
    tmp_path, monkeypatch
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    first = load_job(small.workflow(tmp_path))
    second = replace(first, run_id="second")
    with monkeypatch.context() as patch, lock.locked(first):
        with pytest.raises(StoreError, match="another run"):
            lock.Lock(second)
        patch.setattr("tilegeo.store.work.put_whole", full)
    assert not lock.latest_lock(first.store)[1].released
    with lock.locked(second):
        assert lock.holds_lock(second)


def test_loser_of_a_race_hears_of_the_other_run_whatever_error_the_object_store_gives(
    tmp_path, monkeypatch
):
    job = load_job(small.workflow(tmp_path, output={"path": "memory://race.zarr"}))
    write = MemoryFileSystem.pipe_file

    def overtaken(filesystem, path, content, **_):
        write(filesystem, path, content)
        raise OSError(errno.EINVAL, "At least one of the pre-conditions you specified did not hold")

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", overtaken)
    with pytest.raises(StoreError, match="another run") as refusal:
        lock.Lock(job)
    assert "credentials" not in str(refusal.value)
