"""Composing a verb's config ahead of Hydra's run, so that a mistake is explained before it."""

from collections.abc import Sequence
from typing import Any

from hydra import initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.sources import CONFIG_MODULE
from unfolded.errors import InputError, unknown

HYDRA_ERRORS = HydraException, MissingConfigException, OmegaConfBaseException


class Composer:
    """Composes the config `name` of `verb`, from the sources that are being searched."""

    def __init__(self, verb: str, name: str | None = None) -> None:
        self._verb, self._name = verb, name or verb
        GlobalHydra.instance().clear()
        with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            self._loader = GlobalHydra.instance().config_loader()

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        parser, parsed = OverridesParser.create(self._loader), []
        for text in overrides:
            try:
                parsed += parser.parse_overrides([text])
            except (HydraException, ValueError):
                problem = f"cannot read '{text}': expected key=value, with lists as [1,2]"
                raise InputError(problem) from None
        return parsed

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        """Compose the config with its `hydra` part. A sweep's leaves out what is swept."""
        self.parse(overrides)
        try:
            return self._loader.load_configuration(self._name, list(overrides), mode)
        except InputError:
            raise
        except (*HYDRA_ERRORS, ValueError) as error:
            raise self._explain(overrides, error) from None

    def _explain(self, overrides: Sequence[str], error: Exception) -> InputError:
        single = [each for each in self.parse(overrides) if not each.is_sweep_override()]
        groups = []
        for override in single:
            key, value = override.key_or_group, override.value()
            if options := self._loader.get_group_options(key):
                if isinstance(value, str) and value not in options and value.isidentifier():
                    return unknown(key, value, options)
                groups.append(override.input_line or "")
        try:
            config = self._loader.load_configuration(self._name, groups, RunMode.RUN)
            known = _keys(OmegaConf.to_container(config))
        except Exception:
            known = []
        for override in single if known else ():
            key = override.key_or_group
            is_own = not override.is_add() and override.input_line not in groups
            if key not in known and is_own and not key.startswith("hydra"):
                own = [name for name in known if not name.startswith("hydra")]
                return unknown(f"key of {self._verb}", key, own)
        return as_input_error(error)


def resolve(config: DictConfig, key: str | None = None) -> Any:
    """A job's keys as plain values, or just one, from a config that `Composer` composed."""
    HydraConfig.instance().set_config(config)
    try:
        return OmegaConf.select(config, key) if key else to_plain(config)
    except HYDRA_ERRORS as error:
        raise as_input_error(error) from None
    finally:
        HydraConfig.instance().cfg = None


def to_plain(config: DictConfig) -> dict[str, Any]:
    def value(item: Any) -> Any:
        if OmegaConf.is_config(item):
            return OmegaConf.to_container(item, resolve=True, throw_on_missing=True)
        return item

    return {str(key): value(config[key]) for key in config if key != "hydra"}


def as_input_error(error: BaseException) -> InputError:
    text = str(error).strip() or str(error.__cause__).strip()
    return InputError(text.splitlines()[0][:300] if text else type(error).__name__)


def _keys(config: Any, prefix: str = "") -> list[str]:
    keys = []
    for key, value in config.items():
        keys.append(prefix + key)
        if isinstance(value, dict):
            keys += _keys(value, f"{prefix}{key}.")
    return keys
