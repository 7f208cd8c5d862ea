"""Limits of control groups, on mock files."""

import math

import pytest

import sattjax as sj
from sattjax._runtime import memory, threads


def machine(root, groups, mounts, files):
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return memory.free_in_cgroups(root), memory.cores_in_cgroups(root)


UNIFIED = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"


def test_a_slurm_job_under_version_2(tmp_path):
    job = "sys/fs/cgroup/system.slice/job_7"
    files = {
        f"{job}/memory.max": 8000,
        f"{job}/memory.current": 3000,
        f"{job}/memory.stat": "anon 1500\ninactive_file 700\nactive_file 300",
        f"{job}/cpu.max": "250000 100000",
        f"{job}/step_0/task_0/memory.max": "max",
        f"{job}/step_0/task_0/cpu.max": "max 100000",
        "sys/fs/cgroup/system.slice/job_8/memory.max": 10,
    }
    assert machine(tmp_path, "0::/system.slice/job_7/step_0/task_0", UNIFIED, files) == (6000, 2.5)


def test_a_job_under_version_1(tmp_path):
    mounts = [
        "31 23 0:27 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory",
        "32 23 0:28 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
    ]
    files = {
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 9223372036854771712,
        "sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": 9000,
        "sys/fs/cgroup/memory/slurm/memory.usage_in_bytes": 8500,
        "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": 4000,
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": 50000,
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": 100000,
    }
    groups = "5:memory:/slurm/job\n3:cpu,cpuacct:/job\n2:cpuset:/other"
    assert machine(tmp_path, groups, "\n".join(mounts), files) == (500, 0.5)


def test_a_container_whose_mount_begins_at_its_own_group(tmp_path):
    mount = UNIFIED.replace(" / ", " /docker/abc ")
    files = {"sys/fs/cgroup/memory.max": 5000, "sys/fs/cgroup/inner/memory.max": 2000}
    assert machine(tmp_path, "0::/docker/abc/inner", mount, files) == (2000, math.inf)


@pytest.mark.parametrize("text", ["", "nonsense"])
def test_without_groups_there_is_no_limit(tmp_path, text):
    assert machine(tmp_path, text, text, {"sys/fs/cgroup/memory.max": text}) == (math.inf, math.inf)


def test_the_limits_reach_the_job(base, monkeypatch):
    monkeypatch.setattr(memory, "cores_in_cgroups", lambda: 0.5)
    assert threads.cores() == 1
    monkeypatch.setattr(memory, "free_in_cgroups", lambda: 1000)
    with pytest.raises(sj.DataError, match="needs about"):
        base.bootstrap(10)
