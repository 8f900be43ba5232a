"""Limits and refusals of other machines, on files and mocks that stand for them."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.io.sweeps import journal
from jaxwarranty.runtime import cluster, devices

MB = 2**20
SLURM = "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"


@pytest.mark.parametrize(
    ("groups", "files", "slurm", "limit"),
    [
        ("0::/", {"memory.max": 300 * MB}, "", 300),
        ("0::/job/step", {"job/memory.max": 200 * MB, "job/step/memory.max": "max"}, "", 200),
        ("5:cpu:/x\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": 100 * MB}, "", 100),
        ("0::/", {"memory.max": "max"}, "400", 400),
        ("", {}, "0 50 3", 150),
    ],
)
def test_a_memory_limit_counts(tmp_path, monkeypatch, groups, files, slurm, limit):
    contents = {f"sys/fs/cgroup/{name}": str(x) for name, x in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    for name in SLURM:
        monkeypatch.delenv(name, raising=False)
    for name, value in zip(SLURM, slurm.split(), strict=False):
        monkeypatch.setenv(name, value)
    assert devices._host_memory(tmp_path) == limit * MB


def test_on_windows_two_sweeps_cannot_share_a_partial_file(tmp_path, monkeypatch):
    held = set()

    def locking(descriptor, mode, size):
        if (place := (os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR))) in held:
            raise PermissionError
        held.add(place)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(journal, "sys", SimpleNamespace(platform="win32"))
    first, second = (journal.Journal(tmp_path / "x.partial", "", np.dtype(float)) for _ in "12")
    first.open()
    with pytest.raises(jw.InputError, match="another sweep is writing"):
        second.open()
    first.close()
    second.close()


def test_on_windows_a_cluster_is_refused(monkeypatch):
    monkeypatch.setenv("JAXWARRANTY_PROCESSES", "2")
    monkeypatch.setattr(cluster, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(jw.InputError, match="no cluster on Windows"):
        jw.join_cluster()
