"""The cores and the memory that this process may use, and the life of its worker processes.

A worker imports this first, so it leaves out torch, which takes seconds.
"""

import math
import os
import signal
import threading
import time
from pathlib import Path
from typing import Annotated

import psutil
from pydantic import Field

WorkerCount = Annotated[int, Field(ge=1, le=4096)]

# What a process holds once it has imported torch and this package.
_BYTES_A_WORKER = 500 * 2**20
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The least of what the affinity mask, a container's quota and SLURM allow."""
    import joblib

    return max(1, int(min(joblib.cpu_count(), _slurm_cores())))


def workers_that_fit(working_bytes: float) -> int:
    """How many processes the free memory holds, if each also needs `working_bytes`."""
    allowed = min(_cgroup_bytes(), _slurm_bytes()) - psutil.Process().memory_info().rss
    free = min(psutil.virtual_memory().available, allowed)
    return max(1, int(free / (_BYTES_A_WORKER + working_bytes)))


def become_worker(parent: int) -> None:
    """Leave Ctrl-C to the `parent` process, and end with it even if it is killed."""

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _variable(name: str) -> float:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() and int(text) else math.inf


def _slurm_cores() -> float:
    if (asked := _variable("SLURM_CPUS_PER_TASK")) < math.inf:
        return asked
    # Without that option, each of the several tasks that `srun` starts has one core.
    return (
        1 if 1 < _variable("SLURM_STEP_NUM_TASKS") < math.inf else _variable("SLURM_CPUS_ON_NODE")
    )


def _slurm_bytes() -> float:
    by_core = _variable("SLURM_MEM_PER_CPU") * _slurm_cores()
    return min(_variable("SLURM_MEM_PER_NODE"), by_core) * 2**20


def _cgroup_bytes() -> float:
    """The lowest memory limit of this process's control groups, of version 1 or 2."""
    limits = [math.inf]
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for file in (_CGROUPS / controllers / group / name for group in (own, *own.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)
