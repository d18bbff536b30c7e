"""Runs a verb once, or as a Hydra sweep."""

import argparse
import hashlib
import importlib
import itertools
import math
import os
import sys
import time
import uuid
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NoReturn
from unittest.mock import patch

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from unfolded.cli import configs, listing
from unfolded.cli.main import VERBS
from unfolded.cli.verb import Verb
from unfolded.errors import InputError
from unfolded.memory import keep_freed_memory

_MAX_JOBS = 10_000
# The processes that Lightning starts for DDP run the same command, and must find the same folder.
_FOLDER_VARIABLE = "UNFOLDED_RUN_FOLDER"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def launch(verb: str, arguments: Sequence[str]) -> None:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=Path)
    flags = parser.parse_intermixed_args(arguments)
    _prepare_process()
    if verb == "list":
        return listing.show([] if flags.help else flags.overrides)

    overrides = flags.overrides
    if verb == "compare":
        runs = [text for text in overrides if "=" not in text or Path(text).exists()]
        overrides = [text for text in overrides if text not in runs]
        overrides += [f"runs=[{','.join(map(configs.quote, runs))}]"] * bool(runs)
    overrides = [configs.protect_text(text, flags.multirun) for text in overrides]
    configs.register_groups(overrides)
    if flags.config_dir:
        configs.register_folder(flags.config_dir)
    if flags.help:
        print(f"unfolded {verb}: {VERBS[verb]}\n\nIts keys, as they would be used:\n")
        print(OmegaConf.to_yaml(configs.resolve(verb, overrides)))
    elif flags.multirun:
        _sweep(verb, overrides)
    else:
        for override in configs.parse(overrides):
            if override.is_sweep_override():
                raise InputError(
                    f"'{override.input_line}' has several values: write a list as [1,2], "
                    "or add --multirun to run each"
                )
        task = _build(verb, configs.resolve(verb, overrides))
        inherited = os.environ.get(_FOLDER_VARIABLE) if "LOCAL_RANK" in os.environ else None
        folder = Path(inherited or task.out or _new_folder(verb))
        os.environ[_FOLDER_VARIABLE] = str(folder)
        task.run(folder)
    return None


def _prepare_process() -> None:
    keep_freed_memory()
    # As `python -m` does, so that a user's own receiver can sit in the working folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def _build(verb: str, config: dict[str, Any]) -> Verb:
    """The verb with its config checked. Only its own module is imported."""
    name = "train" if verb == "demo" else verb
    task: Verb = getattr(importlib.import_module(f"unfolded.cli.{name}"), name.title())(**config)
    return task


def _new_folder(verb: str) -> Path:
    return Path("runs", f"{verb}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def _sweep(verb: str, overrides: list[str]) -> None:
    # Every job is checked before the first one starts, or is sent to a cluster.
    choices = [
        [
            f"{override.get_key_element()}={value}"
            for value in itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1)
        ]
        if override.is_sweep_override() and override.is_discrete_sweep()
        else [override.input_line or ""]
        for override in configs.parse(overrides)
    ]
    if math.prod(map(len, choices)) > _MAX_JOBS:
        raise InputError(f"the sweep has more than {_MAX_JOBS:,} jobs")
    for job in itertools.product(*choices):
        task = _build(verb, configs.resolve(verb, job))
        task.check_sweep()
    root = Path(task.out or _new_folder(verb))
    command = ["unfolded", "--multirun", *overrides, f"hydra.sweep.dir={configs.quote(str(root))}"]
    command += ["hydra/job_logging=disabled", "hydra.job.name=unfolded"]
    GlobalHydra.instance().clear()
    folder = str(Path(str(files(configs.CONFIG_MODULE) / "run.yaml")).parent)
    # Hydra reads its arguments from sys.argv, and hides a job's exception unless told not to.
    with patch.object(sys, "argv", command), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            hydra.main(folder, verb, "1.3")(_task_function(verb))()
        except HydraException as error:
            raise InputError(" ".join(str(error).split())[:300]) from None
    print(f"The sweep is in {root}")


def _task_function(verb: str) -> Any:
    def task(config: DictConfig) -> None:
        _run_job(verb, config)

    return task


def _run_job(verb: str, config: DictConfig) -> None:
    _prepare_process()
    folder = Path(HydraConfig.get().sweep.dir, str(HydraConfig.get().job.num))
    folder.mkdir(parents=True, exist_ok=True)
    plain, root = configs.to_plain(config), folder.parent.resolve()
    if "wandb" in plain and plain["wandb"]["group"] is None:
        plain["wandb"]["group"] = f"{root.name}-{hashlib.sha256(bytes(root)).hexdigest()[:6]}"
    _build(verb, plain).run(folder)
