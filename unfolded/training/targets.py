"""Optimisers, schedulers and callbacks, named by `_target_` or given as they are."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

from unfolded.errors import InputError
from unfolded.training.settings import TrainerSettings


def make_optimizer(
    settings: TrainerSettings, parameters: Iterable[torch.nn.Parameter]
) -> torch.optim.Optimizer:
    if settings.optimizer is None:
        return torch.optim.Adam(parameters, settings.learning_rate, betas=(0.9, 0.99))
    maker = _maker("trainer.optimizer", settings.optimizer)
    has_rate = "lr" in getattr(maker, "keywords", ())
    rate = {} if has_rate else {"lr": settings.learning_rate}
    return _call("trainer.optimizer", torch.optim.Optimizer, maker, parameters, **rate)


def make_scheduler(settings: TrainerSettings, optimizer: torch.optim.Optimizer) -> Any:
    if settings.scheduler is None:
        return None
    maker = _maker("trainer.scheduler", settings.scheduler)
    return _call("trainer.scheduler", torch.optim.lr_scheduler.LRScheduler, maker, optimizer)


def make_callbacks(settings: TrainerSettings) -> list[Any]:
    """`callbacks` is one, a list, or a mapping by name in which null switches one off."""
    given = settings.callbacks
    if given is None:
        return []
    from lightning.pytorch import Callback

    if isinstance(given, Mapping) and "_target_" not in given:
        given = tuple(item for item in given.values() if item is not None)
    key, items = "trainer.callbacks", given if isinstance(given, tuple) else (given,)
    return [x if isinstance(x, Callback) else _call(key, Callback, _maker(key, x)) for x in items]


def _maker(key: str, given: Any) -> Callable[..., Any]:
    if callable(given):
        return given
    if not isinstance(given, Mapping) or "_target_" not in given:
        raise InputError(f"{key} needs a `_target_`, or a class or function that makes one")
    from hydra.errors import HydraException
    from hydra.utils import instantiate

    try:
        return instantiate(dict(given), _partial_=True, _convert_="all")
    except HydraException as error:
        reason = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"{key}: {reason}") from None


def _call(key: str, kind: type, maker: Callable[..., Any], *arguments: Any, **more: Any) -> Any:
    try:
        made = maker(*arguments, **more)
    except Exception as error:  # each library has its own errors for bad arguments
        raise InputError(f"{key}: {' '.join(str(error).split())[:240]}") from None
    if not isinstance(made, kind):
        raise InputError(f"{key} gave a {type(made).__name__}, which is no {kind.__name__}")
    return made
