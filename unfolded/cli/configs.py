"""From a command line to a checked Hydra config."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.errors import InputError, unknown
from unfolded.evaluation.monte_carlo import Mismatch, Stop
from unfolded.evaluation.tracking import WandbSettings
from unfolded.files import read_text
from unfolded.links import LINKS, link_class
from unfolded.receivers import RECEIVERS, receiver_class
from unfolded.settings import Settings
from unfolded.training.settings import TrainerSettings

CONFIG_MODULE = "unfolded.conf"
# Hydra's grammar would trip over spaces, accents and brackets in these.
_TEXT_KEYS = re.compile(r"out|output|input|weights|link\.(profile|channel_file)|wandb\.(?!mode)\w+")


def settings_class(group: str, name: str) -> type[Settings]:
    return link_class(name) if group == "link" else receiver_class(name).Options


def defaults_of(settings: type[Settings]) -> dict[str, Any]:
    fields = settings.model_fields
    return {key: "???" if field.is_required() else field.default for key, field in fields.items()}


def register_groups(overrides: Sequence[str]) -> None:
    """Give Hydra each group's keys and defaults from its class, so that they are written once."""
    store = ConfigStore.instance()
    for settings in (TrainerSettings, Stop, Mismatch, WandbSettings):
        store.store("default", defaults_of(settings), group=settings.prefix.rstrip("."))
    for group, built_in in (("link", LINKS), ("receiver", RECEIVERS)):
        asked = [text.partition("=")[2] for text in overrides if text.startswith(f"{group}=")]
        own = [name for text in asked for name in text.split(",") if "." in name]
        for name in (*built_in, *own):
            store.store(
                name, {"name": name} | defaults_of(settings_class(group, name)), group=group
            )


def register_folder(folder: Path) -> None:
    """Load a user's YAML files. Hydra's own reader is misled by a byte-order mark."""
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder}: no such folder")
    for path in sorted([*folder.glob("*/*.yaml"), *folder.glob("*/*.yml")]):
        group = path.parent.name
        if group not in ("experiment", "link", "receiver"):
            continue
        try:
            node = OmegaConf.create(read_text(path, 2**20))
            if not isinstance(node, DictConfig) or not node:
                raise InputError(f"{path}: expected keys with values")
            if group != "experiment":
                if "name" not in node:
                    raise InputError(f"{path}: needs a `name` that says which {group} it sets")
                node = OmegaConf.merge(defaults_of(settings_class(group, str(node.name))), node)
        except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
            raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
        package = "_global_" if group == "experiment" else None
        ConfigStore.instance().store(path.stem, node, group=group, package=package)


def quote(text: str) -> str:
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def protect_text(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    if not _TEXT_KEYS.fullmatch(key) or value == "null" or value[:1] in ("'", '"'):
        return override
    values = value.split(",") if multirun and key != "out" else [value]
    return f"{key}={','.join(part if part == 'null' else quote(part) for part in values)}"


def parse(overrides: Sequence[str]) -> list[Override]:
    parsed = []
    for text in overrides:
        try:
            parsed.append(OverridesParser.create().parse_override(text))
        except (HydraException, ValueError):
            raise InputError(
                f"cannot read '{text}': expected key=value, with lists as [1,2]"
            ) from None
    return parsed


def resolve(verb: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The verb's config with `overrides` applied, as plain values."""
    GlobalHydra.instance().clear()
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        try:
            return to_plain(compose(verb, list(overrides)))
        except (
            HydraException,
            OmegaConfBaseException,
            MissingConfigException,
            ValueError,
        ) as error:
            raise _explain(verb, overrides, error) from None


def to_plain(config: DictConfig) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(plain)


def _explain(verb: str, overrides: Sequence[str], error: Exception) -> InputError:
    loader = GlobalHydra.instance().config_loader()
    groups = []
    for override in parse(overrides):
        key, value = override.key_or_group, override.value()
        if options := loader.get_group_options(key):
            if str(value) not in options and value is not None:
                return unknown(key, value, options)
            groups.append(override.input_line or "")
    try:
        known = list(_keys(to_plain(compose(verb, groups))))
    except Exception:
        known = []
    for override in parse(overrides) if known else ():
        key = override.key_or_group
        if key not in known and key != "experiment" and not key.startswith("hydra"):
            return unknown(f"key of {verb}", key, known)
    return InputError(str(error).strip().splitlines()[0])


def _keys(config: dict[str, Any], prefix: str = "") -> list[str]:
    keys = []
    for key, value in config.items():
        keys += [
            prefix + key,
            *(_keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()),
        ]
    return keys
