"""The limits of a container, read from the files that Linux would show in one."""

import os

import jax
import pytest

from jaxtmm.runtime import resources

pytestmark = pytest.mark.quick
V1 = "36 25 0:31 {} /sys/fs/cgroup/{} rw shared:9 - cgroup cgroup rw,{}\n"
V2 = "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate\n"
GROUPS = "sys/fs/cgroup/"
# The files, then the bytes and the cores' worth of time that they allow.
MACHINES = {
    "v2 container": (
        {"proc/self/cgroup": "0::/", "proc/self/mountinfo": V2}
        | {GROUPS + "memory.max": "1000000", GROUPS + "cpu.max": "50000 100000"},
        (1e6, 0.5),
    ),
    "v2 job within a limited parent": (
        {"proc/self/cgroup": "0::/jobs/7", "proc/self/mountinfo": V2}
        | {GROUPS + "jobs/7/memory.max": "max", GROUPS + "jobs/memory.max": "2000000"}
        | {GROUPS + "jobs/7/cpu.max": "150000 100000", GROUPS + "jobs/cpu.max": "max 100000"}
        | {GROUPS + "jobs/8/memory.max": "1"},
        (2e6, 1.5),
    ),
    "v1 container": (
        {
            "proc/self/cgroup": "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
            "proc/self/mountinfo": V1.format("/docker/a", "memory", "memory")
            + V1.format("/docker/a", "cpu,cpuacct", "cpu,cpuacct"),
            GROUPS + "memory/memory.limit_in_bytes": "3000000",
            GROUPS + "cpu,cpuacct/cpu.cfs_quota_us": "100000",
            GROUPS + "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
        (3e6, 1),
    ),
    "v1 with no limit": (
        {
            "proc/self/cgroup": "4:memory:/\n3:cpu:/",
            GROUPS + "memory/memory.limit_in_bytes": "9223372036854771712",
            GROUPS + "cpu/cpu.cfs_quota_us": "-1",
            GROUPS + "cpu/cpu.cfs_period_us": "100000",
        },
        (None, float("inf")),
    ),
    "no such files": ({}, (None, float("inf"))),
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "ROOT", tmp_path)
    for name in ("memory", "quota"):
        monkeypatch.setattr(resources, name, getattr(resources, name).__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("name", MACHINES)
def test_the_least_limit_holds(name, root):
    files, (size, quota) = MACHINES[name]
    for path, text in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text + "\n")
    assert resources.memory() == (size or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    assert resources.quota() == quota
    assert resources.cores() == {0.5: 1, 1: 1, 1.5: 2}.get(quota, 64)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator has its own memory")
def test_cpu_devices_share_one_memory(monkeypatch):
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    monkeypatch.setattr(resources, "memory", lambda: 1e9)
    with pytest.raises(MemoryError, match="needs 3.0 GB.*there are 1.0 GB"):
        resources.require_memory({"mean": 3 * 10**9}, "", devices=4)
    resources.require_memory({"mean": 3 * 10**9}, "", devices=12)  # three machines
