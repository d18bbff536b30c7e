"""Where Hydra finds configs beside `unfolded.conf`: in classes, and in a user's files."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import unquote

import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.errors import InputError
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.tally import Stop
from unfolded.formats.files import read_text
from unfolded.links import LINKS, link_class
from unfolded.receivers import RECEIVERS
from unfolded.receivers.names import METHODS, default_keys
from unfolded.reporting.tracking import WandbSettings
from unfolded.settings import Settings
from unfolded.training.settings import TrainerSettings

CONFIG_MODULE = "unfolded.conf"
_NAMED: dict[str, Any] = {"link": LINKS, "receiver": RECEIVERS}
_FIXED = {kind.prefix[:-1]: kind for kind in (TrainerSettings, Stop, Mismatch, WandbSettings)}
_SUFFIXES = ".yaml", ".yml"


def import_from_working_folder() -> None:
    """As `python -m` does, so that a user's own classes can sit there."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def keys_of(group: str, name: str) -> dict[str, Any]:
    """The keys of a link or a receiver, with their defaults."""
    import_from_working_folder()
    return defaults_of(link_class(name)) if group == "link" else default_keys(name)


def defaults_of(settings: type[Settings]) -> dict[str, Any]:
    return dict.fromkeys(settings.model_fields, "???") | settings.defaults()


class _Source(ConfigSource):
    """Subclasses say which configs a group has, and load one."""

    def options(self, group: str) -> Sequence[str]:
        raise NotImplementedError

    def groups(self, parent: str) -> Sequence[str]:
        raise NotImplementedError

    def load(self, group: str, name: str) -> tuple[Any, str | None]:
        """The config, and its package if that is not its group."""
        raise NotImplementedError

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        parent, _, name = config_path.strip("/").rpartition("/")
        return not name or name in self.groups(parent)

    def is_config(self, config_path: str) -> bool:
        group, name = _split(config_path)
        return name in self.options(group)

    def load_config(self, config_path: str) -> ConfigResult:
        config, package = self.load(*_split(config_path))
        header = {"package": package}
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(config), header)

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        groups = [] if results_filter == ObjectType.CONFIG else self.groups(config_path)
        options = [] if results_filter == ObjectType.GROUP else self.options(config_path)
        return sorted({*groups, *options})


class ClassSource(_Source):
    """Each group's keys and defaults, from the class that checks them, so they are written once."""

    @staticmethod
    def scheme() -> str:
        return "classes"

    def groups(self, parent: str) -> Sequence[str]:
        return [] if parent else [*_NAMED, *_FIXED]

    def options(self, group: str) -> Sequence[str]:
        return ["default"] if group in _FIXED else [*_NAMED.get(group, ())]

    def is_config(self, config_path: str) -> bool:
        group, name = _split(config_path)
        is_part = group == "receiver" and name in METHODS  # not listed, so no glob() takes it
        return (
            is_part
            or (group in _NAMED and not name.isidentifier())
            or super().is_config(config_path)
        )

    def load(self, group: str, name: str) -> tuple[Any, str | None]:
        if group in _FIXED:
            return defaults_of(_FIXED[group]), None
        return {"name": unquote(name)} | keys_of(group, unquote(name)), None


class FolderSource(_Source):
    """A user's YAML files. Hydra's own reader is misled by a byte-order mark."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def groups(self, parent: str) -> Sequence[str]:
        return [path.name for path in Path(self.path, parent).glob("*") if path.is_dir()]

    def options(self, group: str) -> Sequence[str]:
        return [path.stem for path in Path(self.path, group).glob("*") if path.suffix in _SUFFIXES]

    def load(self, group: str, name: str) -> tuple[Any, str | None]:
        path = find_yaml(Path(self.path, group, name))
        assert path is not None
        config, package = _read_yaml(path)
        if group in _FIXED:
            config = OmegaConf.merge(defaults_of(_FIXED[group]), config)  # type: ignore[assignment]
        elif group in _NAMED and "defaults" not in config:
            config = _completed(path, group, config)
        return config, "_global_" if group == "experiment" else package


class PrimarySource(_Source):
    """The file that `--config-name` names, as VERB_config. Its path is VERB:FILE.

    Without a `defaults` list it is laid over the verb's config, as a run's `config.yaml` needs.
    """

    @staticmethod
    def scheme() -> str:
        return "primary"

    def groups(self, parent: str) -> Sequence[str]:
        return [] if parent else [*_NAMED]

    def options(self, group: str) -> Sequence[str]:
        return [] if group else [f"{self.path.partition(':')[0]}_config"]

    def is_config(self, config_path: str) -> bool:
        group, name = _split(config_path)
        return name == "saved" if group in _NAMED else super().is_config(config_path)

    def load(self, group: str, name: str) -> tuple[Any, str | None]:
        verb, _, file = self.path.partition(":")
        config, package = _read_yaml(Path(file))
        if group:
            return _completed(Path(file), group, config[group]), None
        if "defaults" not in config:
            # As choices in their groups, the link and the receiver can still be replaced whole.
            named = [g for g in _NAMED if OmegaConf.select(config, f"{g}.name") is not None]
            config.defaults = [verb, "_self_", *({f"override {g}": "saved"} for g in named)]
            for each in named:
                del config[each]
        return config, package


class _SearchPath(SearchPathPlugin):
    paths: ClassVar[list[str]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for path in self.paths:
            search_path.append("unfolded", path)


@contextmanager
def searching(
    verb: str, folders: Sequence[Path] = (), primary: Path | None = None
) -> Iterator[None]:
    """Let Hydra find the classes, and a user's `folders` and `primary` config."""
    for plugin in (ClassSource, FolderSource, PrimarySource, _SearchPath):
        Plugins.instance().register(plugin)
    for folder in folders:  # a broken file is a mistake even if this run does not use it
        source = FolderSource("unfolded", f"folder://{folder}")
        for group in ("experiment", *_NAMED):
            for name in source.options(group):
                source.load(group, name)
    _SearchPath.paths = [f"primary://{verb}:{primary.resolve()}"] if primary else []
    _SearchPath.paths += [*(f"folder://{folder.resolve()}" for folder in folders), "classes://"]
    try:
        yield
    finally:
        _SearchPath.paths = []


def find_yaml(stem: Path) -> Path | None:
    names = [stem] if stem.suffix in _SUFFIXES else [Path(f"{stem}{end}") for end in _SUFFIXES]
    return next((path for path in names if path.is_file()), None)


def _split(config_path: str) -> tuple[str, str]:
    group, _, name = config_path.strip("/").removesuffix(".yaml").rpartition("/")
    return group, name


def _read_yaml(path: Path) -> tuple[DictConfig, str | None]:
    text = read_text(path, 2**20)
    try:
        config, header = OmegaConf.create(text), ConfigSource._get_header_dict(text)
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, ValueError) as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(config, DictConfig) or not config:
        raise InputError(f"{path}: expected keys with values")
    return config, header["package"]


def _completed(path: Path, group: str, config: DictConfig) -> Any:
    if "name" not in config:
        raise InputError(f"{path}: needs a `name` that says which {group} it sets")
    return OmegaConf.merge(keys_of(group, str(config.name)), config)
