"""Tables that last as long as their link."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def per_link(function: Function) -> Function:
    """Compute function(link, *arguments) once, and keep it as long as that link.

    Equal settings would not do as a key: a file that they name may have changed.
    """

    @wraps(function)
    def cached(link: Any, *arguments: Hashable) -> Any:
        tables, key = (
            vars(link).setdefault("_tables_by_use", {}),
            (function.__qualname__, arguments),
        )
        if key not in tables:
            tables[key] = function(link, *arguments)
        return tables[key]

    return cast(Function, cached)
