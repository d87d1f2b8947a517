import gzip
import io
import subprocess
import sys

import pytest

import gpu_wismc as wm
from gpu_wismc.support import checks, machine

MB = 1 << 20


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def lay_out(membership, files):
        (tmp_path / "own").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        machine._quota.cache_clear()

    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield lay_out
    machine._quota.cache_clear()


def test_a_limit_above_our_own_group_counts(cgroups):
    files = {"slurm/job/step/memory.max": "max", "slurm/job/step/cpu.max": "max 100000", "other/memory.max": 1}
    cgroups("0::/slurm/job/step\n", files)
    assert machine.available_memory() > 200 * MB and machine.usable_cores() == 64
    limits = {"memory.max": 200 * MB, "memory.current": 150 * MB, "memory.stat": f"anon 1\ninactive_file {20 * MB}"}
    cgroups("0::/slurm/job/step\n", {f"slurm/job/{name}": text for name, text in limits.items()})
    cgroups("0::/slurm/job/step\n", {"slurm/cpu.max": "250000 100000"})
    assert (machine.available_memory(), machine.usable_cores()) == (70 * MB, 3)


def test_the_first_version_of_cgroups(cgroups):
    files = {"memory/job/memory.limit_in_bytes": 90 * MB, "memory/job/memory.usage_in_bytes": 10 * MB}
    files |= {"cpu,cpuacct/job/cpu.cfs_quota_us": 50_000, "cpu,cpuacct/job/cpu.cfs_period_us": 100_000}
    cgroups("5:memory:/job/step\n3:cpu,cpuacct:/job/step\n", files)
    assert (machine.available_memory(), machine.usable_cores()) == (80 * MB, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v")
def test_a_limit_on_address_space_counts():
    code = "from gpu_wismc.support.machine import available_memory; print(available_memory())"
    output = subprocess.check_output(["sh", "-c", 'ulimit -v 300000; exec "$@"', "sh", sys.executable, "-c", code])
    assert 0 < int(output) < 300_000 * 1024


def test_a_packed_file_that_is_far_too_large_is_refused_from_its_start(monkeypatch):
    piece = gzip.compress(b"2024-01-02,5\n" * MB)
    bomb = piece * 300 + b"damage that is never reached"
    monkeypatch.setattr(checks, "available_memory", lambda: 2000 * MB)
    sizes, read = [], gzip.GzipFile.read
    monkeypatch.setattr(gzip.GzipFile, "read", lambda file, size: sizes.append(size) or read(file, size))
    with pytest.raises(wm.InputError, match=r"GB of memory.*split it"):
        wm.read_prices(io.BytesIO(bomb))
    assert sum(sizes) < 50 * MB
