"""Before Hydra starts a job: check every one, and say where each will write."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.cli.configs import Composer, resolve
from unfolded.cli.overrides import quote
from unfolded.cli.verbs import verb_class
from unfolded.errors import InputError, warn
from unfolded.runs.folder import make_folder
from unfolded.training.cluster import is_first_process

_MAX_JOBS = 10_000
_LOCAL_LAUNCHERS = "BasicLauncher", "JoblibLauncher"


def plan_run(verb: str, composer: Composer, overrides: Sequence[str]) -> list[str]:
    """The overrides that make `out` Hydra's folder."""
    parsed = composer.parse(overrides)
    for override in parsed:
        if override.is_sweep_override():
            raise InputError(
                f"'{override.input_line}' has several values: write a list as [1,2], "
                "or add --multirun to run each"
            )
        if override.key_or_group.startswith(("hydra.sweep", "hydra/sweeper", "hydra/launcher")):
            warn(f"{override.key_or_group} has no effect without --multirun")
    config = composer.compose(overrides)
    keys, added = resolve(config), []
    if _out_decides(config, parsed, "hydra.run.dir"):
        added = ["hydra.run.dir=${out}"]
    elif not _raw(config, "hydra.run.dir").startswith("runs/${hydra.job.config_name}"):
        keys["out"] = str(resolve(config, "hydra.run.dir"))
    task = verb_class(verb)(keys)
    task.check_machine()
    if task.keys.out:
        make_folder(Path(task.keys.out))
    return added if task.keys.out or task.needs_folder else ["hydra.run.dir=."]


def plan_sweep(verb: str, composer: Composer, overrides: Sequence[str]) -> list[str]:
    """The same for a sweep. A job for a cluster is not checked against this machine."""
    config = composer.compose(overrides, RunMode.MULTIRUN)
    is_grid = config.hydra.sweeper._target_.endswith("BasicSweeper")
    listed = (config.hydra.sweeper.get("params") or {}).items()
    parsed = composer.parse([*(f"{key}={value}" for key, value in listed), *overrides])
    if any(override.key_or_group == "hydra.run.dir" for override in parsed):
        warn("hydra.run.dir has no effect in a sweep: use out or hydra.sweep.dir")
    by_key = {each.get_key_element(): _choices(each, is_grid) for each in parsed}
    if math.prod(map(len, by_key.values())) > _MAX_JOBS:
        raise InputError(f"the sweep has more than {_MAX_JOBS:,} jobs")
    folders: list[str | None] = []
    for job in itertools.product(*by_key.values()):
        own = composer.compose([*job, f"hydra.job.num={len(folders)}"])
        task = verb_class(verb)(resolve(own))
        task.check_sweep(optimising=not is_grid)
        if config.hydra.launcher._target_.endswith(_LOCAL_LAUNCHERS):
            task.check_machine()
        folders.append(task.keys.out)
    if not _out_decides(config, parsed, "hydra.sweep.dir"):
        return []
    # What does not depend on the job is the sweep's folder, and the rest is the job's.
    out = _raw(config, "out")
    varying = re.search(r"(?<!\\)\$\{", out)
    cut = out.rfind("/", 0, varying.start()) + 1 if varying else len(out)
    root, rest = out[:cut] or ".", [out[cut:]] * bool(varying)
    if not (varying and is_grid and len(set(folders)) == len(folders)):
        rest.append(_raw(config, "hydra.sweep.subdir"))
    return [f"hydra.sweep.dir={quote(root)}", f"hydra.sweep.subdir={quote('/'.join(rest))}"]


def _choices(override: Override, is_grid: bool) -> list[str]:
    """The values to check. Of a search, that is one of each: it chooses its jobs as it goes."""
    key, line = override.get_key_element(), override.input_line or ""
    if not override.is_sweep_override():
        return [line]
    if isinstance(space := override.value(), IntervalSweep):
        if is_grid:
            raise InputError(f"'{line}' needs a sweeper that searches, as hydra/sweeper=optuna")
        return [f"{key}={space.start}"]
    values = itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1 if is_grid else 1)
    if not (choices := [f"{key}={value}" for value in values]):
        raise InputError(
            f"'{line}' has no values. glob() chooses within link, receiver or experiment."
        )
    return choices


def _out_decides(config: DictConfig, overrides: Sequence[Override], rival: str) -> bool:
    """Whether `out` names the folder. If the command line has Hydra's key too, the last counts."""
    given = [each.key_or_group for each in overrides if each.key_or_group in ("out", rival)]
    if _raw(config, "out") is None:
        return False
    # Lightning adds hydra.run.dir to the command of each process that it starts.
    if len(set(given)) == 2 and is_first_process():
        warn(f"out and {rival} both name the folder; {given[-1]} counts")
    return given[-1:] != [rival]


def _raw(config: DictConfig, key: str) -> Any:
    """A value as it is written, before any interpolation."""
    value: Any = OmegaConf.to_container(config)
    for part in key.split("."):
        value = value.get(part)
    return value
