"""Typed, range-checked and immutable settings, whose errors name the key."""

import functools
import importlib
import json
import os
import reprlib
from collections.abc import Generator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pydantic

from unfolded.errors import InputError, unknown, warn

T = TypeVar("T")

_AS_DEFAULT = object()


def added(default: Any, *, before: Any = _AS_DEFAULT) -> Any:
    """The default of a key that version 1 of the stored formats lacks.

    `before` is the value that gives what release 1.0.0 did, if the default does not.
    """
    former = default if before is _AS_DEFAULT else before
    return pydantic.Field(default, json_schema_extra={"before": former})


class Settings(pydantic.BaseModel):
    """Base of every group of settings. Fields are declared as on any pydantic model."""

    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )
    prefix: ClassVar[str] = ""

    def __init__(self, **values: Any) -> None:
        fields = type(self).model_fields
        for key in values:
            if key not in fields:
                raise unknown("key", self.prefix + key, [self.prefix + name for name in fields])
        try:
            super().__init__(**{key: plain(value) for key, value in values.items()})
        except pydantic.ValidationError as error:
            raise self._explain(error) from None
        self.check()
        for key, reason in self.idle_keys().items():
            if key in fields and (value := getattr(self, key)) != fields[key].default:
                warn(f"{self.prefix}{key}={as_override(value)} has no effect {reason}")

    # Pydantic's own versions of these would also look at cached properties, or carry them along.
    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        yield from ((key, getattr(self, key)) for key in type(self).model_fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and (type(self), *self) == (type(other), *other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"__dict__": dict(iter(self))}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self.replace(**update) if update else super().model_copy(deep=deep)

    def copy(self, *, update: Mapping[str, Any] | None = None, **options: Any) -> Self:
        return self.model_copy(update=update, deep=options.get("deep", False))

    def __repr_args__(self) -> Any:
        # Saved progress is found by this text, so a key that a release adds must not change it.
        stored = self.as_stored()
        return [pair for pair in super().__repr_args__() if pair[0] in stored]

    def check(self) -> None:
        """Raise `InputError` if values that are each in range do not work together."""

    def idle_keys(self) -> dict[str, str]:
        """The keys that the other values leave without effect, each with the reason."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some values changed."""
        return type(self)(**{**self.model_dump(), **changes})

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {
            key: field.get_default(call_default_factory=True)
            for key, field in cls.model_fields.items()
            if not field.is_required()
        }

    @classmethod
    def former_values(cls) -> dict[str, Any]:
        """For each `added` key, the value that a stored file means by leaving it out."""
        extras = {key: field.json_schema_extra for key, field in cls.model_fields.items()}
        return {k: x["before"] for k, x in extras.items() if isinstance(x, dict) and "before" in x}

    def as_stored(self) -> dict[str, Any]:
        """The values, without those that stored files imply."""
        implied = self.former_values()
        return {key: value for key, value in self if key not in implied or value != implied[key]}

    def keys_at_rest(self) -> set[str]:
        """The whole keys whose values are the default, or what stored files imply."""
        usual = self.defaults(), self.former_values()
        keys = {
            self.prefix + k for k, value in self if any(k in u and u[k] == value for u in usual)
        }
        return keys.union(
            *(value.keys_at_rest() for _, value in self if isinstance(value, Settings))
        )

    def by_key(self) -> dict[str, Any]:
        """Every value, under its whole key."""
        return {self.prefix + key: value for key, value in self}

    def changes(self) -> list[str]:
        """The values that differ from the defaults, as overrides."""
        fields = type(self).model_fields
        return [
            f"{self.prefix}{key}={as_override(value)}"
            for key, value in self
            if value != fields[key].default
        ]

    def _explain(self, error: pydantic.ValidationError) -> InputError:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return cause
        key = f"{self.prefix}{first['loc'][0]}"
        if first["type"] == "missing":
            return InputError(f"{key} is required")
        reason = first["msg"].replace("Input should", "must").replace("Tuple should", "must")
        reason = reason.replace("tuple", "list").replace(" after validation", "")
        return InputError(f"{key}={reprlib.repr(first['input'])}: {reason}")


def as_override(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(as_override, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def plain(value: Any) -> Any:
    """Lists, arrays and paths as the tuples, numbers and strings that strict fields take."""
    if hasattr(value, "tolist"):
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        # By its digits, a single-precision 0.15 stays 0.15.
        value = (array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist()
    if isinstance(value, list | tuple | range):
        return tuple(plain(item) for item in value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_data(value: Any) -> Any:
    """`value` as a file can hold it. Of other objects, only the name of their kind is left."""

    def name(thing: Any) -> str:
        if isinstance(thing, complex):
            return str(thing)
        if isinstance(thing, functools.partial):
            return f"{name(thing.func)} {as_data(thing.keywords)}"
        kind = thing if hasattr(thing, "__qualname__") else type(thing)
        return f"{kind.__module__}.{kind.__qualname__}"

    return json.loads(json.dumps(plain(value), default=name))


def find_class(kind: str, name: Any, built_in: Mapping[str, type[T]], base: type[T]) -> type[T]:
    """The built-in class called `name`, or a user's own, named `package.module.Class`."""
    if isinstance(name, type) and issubclass(name, base):
        return name
    if not isinstance(name, str):
        raise InputError(f"{reprlib.repr(name)} is not a {kind}, nor the name or class of one")
    if name in built_in:
        return built_in[name]
    module, _, attribute = name.rpartition(".")
    if not module or module.startswith("."):
        raise unknown(kind, name, built_in)
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"cannot import the {kind} '{name}': {error}") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the {kind} '{name}' is not a subclass of unfolded.{kind.capitalize()}")
    return found


def import_name(kind: type, built_in: Mapping[str, type]) -> str:
    """The name by which `find_class` finds `kind`."""
    names = [name for name, known in built_in.items() if known is kind]
    return names[0] if names else f"{kind.__module__}.{kind.__qualname__}"
