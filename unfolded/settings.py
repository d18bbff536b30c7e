"""Typed, range-checked and immutable settings, whose errors name the key."""

import importlib
import os
import reprlib
from collections.abc import Generator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pydantic

from unfolded.errors import InputError, unknown

T = TypeVar("T")


class Settings(pydantic.BaseModel):
    """Base of every group of settings. Fields are declared as on any pydantic model."""

    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )
    prefix: ClassVar[str] = ""

    def __init__(self, **values: Any) -> None:
        for key in values:
            if key not in type(self).model_fields:
                known = [self.prefix + field for field in type(self).model_fields]
                raise unknown("key", self.prefix + key, known)
        try:
            super().__init__(**{key: _plain(value) for key, value in values.items()})
        except pydantic.ValidationError as error:
            raise self._explain(error) from None
        self.check()

    # Pydantic's own versions of these three would also look at cached properties.
    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        yield from ((key, getattr(self, key)) for key in type(self).model_fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and (type(self), *self) == (type(other), *other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def check(self) -> None:
        """Raise `InputError` if values that are each in range do not work together."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some values changed."""
        return type(self)(**{**self.model_dump(), **changes})

    def changes(self) -> list[str]:
        """The values that differ from the defaults, as overrides."""
        fields = type(self).model_fields
        return [
            f"{self.prefix}{key}={_override(value)}"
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


def _override(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_override, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    """Lists, arrays and paths as the tuples, numbers and strings that strict fields take."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(_plain(item) for item in value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def find_class(kind: str, name: str, built_in: Mapping[str, type[T]], base: type[T]) -> type[T]:
    """The built-in class called `name`, or a user's own, named `package.module.Class`."""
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
        raise InputError(f"the {kind} '{name}' is not a subclass of unfolded.{base.__name__}")
    return found
