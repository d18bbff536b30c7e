"""Hands a verb to Hydra, with Hydra's own flags."""

import argparse
import hashlib
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn
from unittest.mock import patch

import hydra.version
from hydra._internal.utils import _run_hydra, get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from unfolded.cli import listing
from unfolded.cli.configs import HYDRA_ERRORS, Composer, as_input_error, resolve, to_plain
from unfolded.cli.overrides import literal, protect_text
from unfolded.cli.planning import plan_run, plan_sweep
from unfolded.cli.sources import CONFIG_MODULE, find_yaml, import_from_working_folder, searching
from unfolded.cli.verbs import VERBS, verb_class
from unfolded.errors import InputError
from unfolded.process import keep_freed_memory
from unfolded.runs.folder import with_its_weights


def launch(verb: str, arguments: Sequence[str]) -> None:
    parser = get_args_parser()
    with patch.object(parser, "error", _refuse):
        flags = parser.parse_intermixed_args(arguments)
    if verb == "list":
        return listing.show([] if flags.help else flags.overrides)
    _check_flags(flags)
    import_from_working_folder()
    folders, primary = _user_files(verb, flags)
    name = f"{verb}_config" if primary else flags.config_name or verb
    flags.config_name = flags.config_path = flags.config_dir = None
    hydra.version.setbase("1.3")
    sweeps: list[str] = []
    with searching(verb, folders, primary), _hydra_contained():
        if not flags.shell_completion:
            flags.overrides, sweeps = _prepare(verb, Composer(verb, name), flags)

        def job(config: DictConfig) -> float | None:
            return _run_job(verb, config)

        _run_hydra(flags, parser, job, f"pkg://{CONFIG_MODULE}", name)
    for folder in sweeps:
        print(f"The sweep is in {folder}")
    return None


def _refuse(message: str) -> NoReturn:
    raise InputError(message)


def _check_flags(flags: argparse.Namespace) -> None:
    commands = flags.run, flags.multirun, flags.cfg, flags.info, flags.shell_completion
    if sum(map(bool, commands)) > 1:
        _refuse("give only one of --run, --multirun, --cfg, --info and --shell-completion")
    if flags.resolve and not (flags.cfg or flags.help):
        _refuse("--resolve goes with --cfg or --help")
    if flags.package and not flags.cfg:
        _refuse("--package goes with --cfg")
    if flags.experimental_rerun:
        _refuse("--experimental-rerun is not supported: use --config-name RUN/config.yaml")


def _user_files(verb: str, flags: argparse.Namespace) -> tuple[list[Path], Path | None]:
    """Find the user's folders and their primary config. Paths start at the working folder."""
    folders = []
    for flag, folder in (("--config-path", flags.config_path), ("--config-dir", flags.config_dir)):
        if folder and not Path(folder).is_dir():
            raise InputError(f"{flag} {folder}: no such folder")
        folders += [Path(folder)] if folder else []
    name = flags.config_name or verb
    places = folders[: bool(flags.config_path)] if name in VERBS else [*folders, Path()]
    primary = next(filter(None, (find_yaml(place / name) for place in places)), None)
    if primary is None and name not in VERBS:
        raise InputError(f"--config-name {name}: no such YAML file")
    return folders, primary


def _prepare(
    verb: str, composer: Composer, flags: argparse.Namespace
) -> tuple[list[str], list[str]]:
    """Return the overrides for Hydra, and the folder of the sweep if there will be one."""
    given, keys = flags.overrides, verb_class(verb).Keys.model_fields
    if verb == "compare":
        runs = [text for text in given if "=" not in text or Path(text).exists()]
        given = [text for text in given if text not in runs]
        given += [f"runs=[{','.join(map(literal, runs))}]"] * bool(runs)
    overrides = [protect_text(text, keys, flags.multirun) for text in given]
    config = composer.compose(overrides, RunMode.MULTIRUN)
    if flags.help:
        overrides.append(f"hydra.help.header={literal(f'unfolded {verb}: {VERBS[verb]}')}")
    if flags.help or flags.hydra_help or flags.cfg or flags.info:
        return overrides, []
    if not flags.multirun and config.hydra.mode != RunMode.MULTIRUN:
        return overrides + plan_run(verb, composer, overrides), []
    overrides = [protect_text(text, keys, multirun=True) for text in given]
    overrides += plan_sweep(verb, composer, overrides)
    # Resolved here, so that a time in the name is the same for Hydra and for the message.
    root = str(Path(resolve(composer.compose(overrides, RunMode.MULTIRUN), "hydra.sweep.dir")))
    return [*overrides, f"hydra.sweep.dir={literal(root)}"], [root]


@contextmanager
def _hydra_contained() -> Iterator[None]:
    """Hydra's errors become ours, and its exits and its logging end with the block."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        with patch.dict(os.environ, HYDRA_FULL_ERROR="1"):  # else it hides a job's exception
            yield
    except HYDRA_ERRORS as error:
        raise as_input_error(error) from None
    except SystemExit as stop:
        if stop.code:
            raise
    finally:
        logging.getLogger("hydra").setLevel(logging.NOTSET)
        root.handlers[:] = handlers
        root.setLevel(level)


def _run_job(verb: str, config: DictConfig) -> float | None:
    keep_freed_memory()
    import_from_working_folder()
    job, keys = HydraConfig.get(), to_plain(config)
    is_sweep = job.mode == RunMode.MULTIRUN
    folder = Path(job.sweep.dir, str(job.sweep.subdir)) if is_sweep else Path(job.run.dir)
    folder = Path(job.runtime.output_dir) if job.job.chdir else folder
    if is_sweep and "wandb" in keys and keys["wandb"]["group"] is None:
        root = Path(job.runtime.cwd, job.sweep.dir).resolve()
        keys["wandb"]["group"] = f"{root.name}-{hashlib.sha256(bytes(root)).hexdigest()[:6]}"
    with with_its_weights(folder):
        return verb_class(verb)(keys | {"out": str(folder)}).run(folder)
