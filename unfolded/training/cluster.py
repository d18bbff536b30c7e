"""Who starts the processes of a training: we do, or SLURM's `srun` did."""

import os

from unfolded.errors import InputError
from unfolded.training.settings import TrainerSettings


def srun_tasks() -> int:
    """How many copies of this command `srun` started. An allocation alone starts one."""
    variables = os.environ
    in_batch_script = variables.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in variables
    in_shell = variables.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if "SLURM_PROCID" not in variables or in_batch_script or in_shell:
        return 1
    return int(variables.get("SLURM_STEP_NUM_TASKS") or variables.get("SLURM_NTASKS") or 1)


def check_tasks(settings: TrainerSettings) -> None:
    wanted, tasks = settings.devices * settings.nodes, srun_tasks()
    asked = f"trainer.devices={settings.devices} on trainer.nodes={settings.nodes}"
    if wanted > 1 and tasks not in (1, wanted):
        raise InputError(
            f"{asked} needs {wanted} processes, but srun started {tasks}. "
            f"Use --nodes={settings.nodes} --ntasks-per-node={settings.devices}."
        )
    if settings.nodes > 1 and tasks == 1 and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"{asked}: start it with srun or torchrun, or set MASTER_ADDR and NODE_RANK"
        )


def is_first_process() -> bool:
    names = ["RANK", "LOCAL_RANK", "NODE_RANK"] + ["SLURM_PROCID"] * (srun_tasks() > 1)
    return all(os.environ.get(name, "0") == "0" for name in names)
