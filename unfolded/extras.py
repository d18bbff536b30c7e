"""Sionna, which only the `sionna` extra installs."""

import contextlib
import importlib
import importlib.util
from collections.abc import Iterator
from typing import Any

import torch

from unfolded.errors import InputError


def require_sionna(user: str) -> None:
    """Raise `InputError` if Sionna is missing. It takes seconds to import, so this does not."""
    with contextlib.suppress(ImportError, ValueError):
        if importlib.util.find_spec("sionna"):
            return
    raise InputError(f"{user} needs Sionna: pip install 'unfolded-relay[sionna]'")


def sionna(module: str, user: str) -> Any:
    """`sionna.phy.<module>`."""
    require_sionna(user)
    with _torch_generators_kept():  # importing it seeds them
        return importlib.import_module(f"sionna.phy.{module}")


@contextlib.contextmanager
def seeded_sionna(seed: int) -> Iterator[None]:
    """Sionna's generators start from `seed`, and afterwards go on where the user left them."""
    config = importlib.import_module("sionna.phy").config
    before = dict(vars(config))
    with _torch_generators_kept():
        config.seed = seed
        try:
            yield
        finally:
            vars(config).update(before)


def _torch_generators_kept() -> contextlib.AbstractContextManager[None]:
    return torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized()))
