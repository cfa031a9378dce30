import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from swath import limits
from swath.solvers.threads import limit_threads, thread_count

MB = 2**20


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """Stand a folder in for the kernel's files."""

    def confine(cgroup, mounts, files):
        mountinfo = [f"1 1 0:1 {root} {tmp_path / at} rw - {rest}" for root, at, rest in mounts]
        for name, text in (files | {"cgroup": cgroup, "mountinfo": "\n".join(mountinfo)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(limits, "_PROCESS", tmp_path)
        monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
        limits.cpu_quota.cache_clear()

    yield confine
    limits.cpu_quota.cache_clear()


def test_a_batch_job_is_bound_by_its_ancestors(confine):
    files = {
        "fs/job/step/memory.max": "max",
        "fs/job/step/cpu.max": "max 100000",
        "fs/job/memory.max": 100 * MB,
        "fs/job/memory.current": 90 * MB,
        "fs/job/memory.stat": f"anon {60 * MB}\nactive_file {10 * MB}\ninactive_file {20 * MB}",
        "fs/job/cpu.max": "250000 100000",
        "fs/other/cpu.max": "100000 100000",
    }
    confine("0::/job/step", [("/", "fs", "cgroup2 cgroup2 rw")], files)
    assert (limits.available_memory(), thread_count()) == (40 * MB, 3)


def test_a_container_that_sees_only_its_own_group(confine):
    mounts = [
        ("/docker/a", "memory", "cgroup cgroup rw,memory"),
        ("/docker/a", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
    ]
    files = {
        "memory/memory.limit_in_bytes": 100 * MB,
        "memory/memory.usage_in_bytes": 50 * MB,
        "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {5 * MB}",
        "cpu/cpu.cfs_quota_us": 50_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }
    confine("4:memory:/docker/a\n2:cpu,cpuacct:/docker/a", mounts, files)
    assert (limits.available_memory(), thread_count()) == (55 * MB, 1)
    with threadpool_limits(2), limit_threads(None):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}


def test_no_limit(confine):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    confine("1:cpu:/", [("/", "cpu", "cgroup cgroup rw,cpu")], files)
    assert thread_count() == 64
    assert limits.available_memory() == pytest.approx(psutil.virtual_memory().available, rel=0.5)
