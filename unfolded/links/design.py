"""A transmitter's design: the values of a link that training may learn."""

import contextlib
import math
import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.dsp.ofdm import on_air
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.errors import InputError, unknown
from unfolded.formats.weights import digest, read_weights, shipped_design
from unfolded.settings import plain

Kind = Literal["positive", "nonnegative", "fraction", "real", "complex"]
LinkT = TypeVar("LinkT")

# Open intervals. The other kinds take any finite value.
_RANGES = {"positive": (0, math.inf), "nonnegative": (-math.ulp(0), math.inf), "fraction": (0, 1)}
# Keeps a positive value finite, and a fraction off 0 and 1, whatever an optimiser does.
_LOG_LIMIT = 12.0


@dataclass(frozen=True)
class Declared:
    kind: Kind
    pace: float
    start: Callable[[Any], Any]


def learnable(
    kind: Kind = "positive", pace: float = 1.0
) -> Callable[[Callable[[LinkT], Any]], Callable[[LinkT, Tensor], Tensor]]:
    """Declare a value of a link's transmitter, such as a pilot power, that training may learn.

    Put this decorator on a method of your `Link` that returns the classical value, as a number or
    an array. After that, `self.name(like)` gives the value in use as a tensor, on the device and in
    the precision of the tensor `like`. That is the classical value until `trainer.design=true`
    learns another or `link.design` loads one.

    Normalise each node's power where you use the value. Otherwise training will lower the error
    rate simply by sending more power.

    Args:
        kind: The range of the value. A "positive" value is learned as its logarithm, and a
            "fraction" between 0 and 1 as its log-odds. A "nonnegative" value is positive or 0, and
            an entry that starts at 0 stays there. A "real" or "complex" value is learned as it is.
        pace: A factor on the learning rate. Arrays of many entries need less than 1.

    Examples:
        >>> from unfolded import Link
        >>> class Mine(Link):
        ...     @learnable("fraction")
        ...     def pilot_share(self):
        ...         return 0.2
    """
    if kind not in get_args(Kind):
        raise unknown("kind of learnable value", kind, get_args(Kind))

    def declare(start: Callable[[LinkT], Any]) -> Callable[[LinkT, Tensor], Tensor]:
        @wraps(start)
        def value(link: Any, like: Tensor) -> Tensor:
            name, design = start.__name__, link.design_in_use
            return design.value(name, like) if design else constant(link.design_start[name], like)

        vars(value)["declared"] = Declared(kind, pace, start)
        return value

    return declare


def declared_by(kind: type) -> dict[str, Declared]:
    members = {name: x for base in reversed(kind.__mro__) for name, x in vars(base).items()}
    found = {name: getattr(member, "declared", None) for name, member in members.items()}
    return {name: each for name, each in found.items() if isinstance(each, Declared)}


def as_array(value: Any, kind: Kind) -> np.ndarray:
    return np.array(value, complex if kind == "complex" else float)


class Design:
    """Values for the link called `link`. `source` is what `link.design` shows of them."""

    def __init__(self, link: str, arrays: Mapping[str, np.ndarray], source: str = "") -> None:
        self.link, self.arrays = link, dict(arrays)
        self.source = source or f"unsaved {self.digest}"

    @classmethod
    def from_stored(cls, link: str, stored: Mapping[str, Tensor], source: str = "") -> "Design":
        return cls(link, {name: part.numpy() for name, part in stored.items()}, source)

    @classmethod
    def read(cls, source: str, link: str) -> "Design":
        path = shipped_design(link) if source == "pretrained" else Path(source)
        if path is None:
            raise InputError(f"link.design=pretrained: no design ships for {link}")
        content = read_weights(path)
        parts = content.get("parts", {"": content}).values()
        if not (content := next((part for part in parts if "design" in part), {})):
            raise InputError(
                f"link.design={source} holds no design: train with trainer.design=true"
            )
        return cls.from_stored(content["link"], content["design"], source)

    @property
    def digest(self) -> str:
        parts = (name.encode() + part.tobytes() for name, part in sorted(self.arrays.items()))
        return digest(b"".join(parts))

    def value(self, name: str, like: Tensor) -> Tensor:
        return constant(self.arrays[name], like)

    def stored(self) -> dict[str, Tensor]:
        like = torch.empty(0, dtype=torch.float64)
        return {name: self.value(name, like).detach().clone() for name in self.arrays}

    def fitted_to(self, link: Any) -> "Design":
        """The design as `link` uses it. Raises `InputError` if it does not fit."""
        kinds = {name: each.kind for name, each in declared_by(type(link)).items()}
        if not kinds:
            raise InputError(f"link={link.name} has no design: it declares no learnable values")
        design = self.laid_over(link.design_start, kinds)
        design._check(link.name, link.design_start, kinds)
        return design

    def laid_over(self, start: Mapping[str, np.ndarray], kinds: Mapping[str, Kind]) -> "Design":
        return self

    def _check(self, link: str, start: Mapping[str, np.ndarray], kinds: Mapping[str, Kind]) -> None:
        """Raise `InputError` unless these can take the place of the values `start`."""
        where = f"link.design={self.source}"
        if self.link != link:
            raise InputError(f"{where} was made for link={self.link}, not {link}")
        if set(self.arrays) != set(start):
            raise InputError(f"{where} holds {sorted(self.arrays)}, but {link} has {sorted(start)}")
        for name, found in self.arrays.items():
            if found.shape != start[name].shape:
                raise InputError(
                    f"{where}: its {name} has the shape {found.shape}, but these settings need "
                    f"{start[name].shape}. A design fits only the sizes that it was made for."
                )
            low, high = _RANGES.get(kinds[name], (-math.inf, math.inf))
            is_inside = np.isfinite(found) & (found.real > low) & (found.real < high)
            if not is_inside.all() or np.iscomplexobj(found) != (kinds[name] == "complex"):
                rule = "between 0 and 1" if kinds[name] == "fraction" else kinds[name]
                raise InputError(f"{where}: its {name} must be finite and {rule}")


class TrainableDesign(Design, nn.Module):
    """Each value is its start, moved by a real parameter that begins at zero."""

    def __init__(self, start: Design, rules: Mapping[str, tuple[Kind, float]]) -> None:
        nn.Module.__init__(self)
        Design.__init__(self, start.link, start.arrays, "unsaved, in training")
        self.rules = dict(rules)
        self.moves = nn.ParameterDict(
            {
                name: nn.Parameter(torch.zeros(array.shape + (2,) * np.iscomplexobj(array)))
                for name, array in self.arrays.items()
            }
        )

    def value(self, name: str, like: Tensor) -> Tensor:
        (kind, pace), start = self.rules[name], super().value(name, like)
        move = self.moves[name].to(like.device, like.dtype.to_real()) * pace
        if kind in ("real", "complex"):
            size = float(np.abs(self.arrays[name]).max()) or 1.0
            return start + (torch.view_as_complex(move) if kind == "complex" else move) * size
        move = move.clamp(-_LOG_LIMIT, _LOG_LIMIT)
        return (start.logit() + move).sigmoid() if kind == "fraction" else start * move.exp()


class Changes(Design):
    """Some values that a user sets by hand. The others stay as they start."""

    def laid_over(self, start: Mapping[str, np.ndarray], kinds: Mapping[str, Kind]) -> Design:
        arrays = dict(start)
        for name, array in self.arrays.items():
            if name not in start:
                raise unknown("value of link.design", name, start)
            arrays[name] = array if np.iscomplexobj(array) else as_array(array, kinds[name])
            if array.ndim == 0:
                arrays[name] = np.full(start[name].shape, arrays[name])
        return Design(self.link, arrays, self.source)


def given_design(link: str, given: Any) -> Design | None:
    """`link.design` as a file, "pretrained", a receiver that was trained with one, or values."""
    if given is None or isinstance(given, Design):
        return given
    if isinstance(given, str | os.PathLike):
        return Design.read(os.fspath(given), link)
    if isinstance(given, Mapping):
        with contextlib.suppress(ValueError):  # rows of unequal length
            arrays = {str(name): np.asarray(plain(value)) for name, value in given.items()}
            if all(array.dtype.kind in "iufc" for array in arrays.values()):
                return Changes(link, arrays)
    if not hasattr(given, "trained_design"):
        raise InputError(
            f"link.design={reprlib.repr(given)}: expected a weights file, 'pretrained', "
            "a trained receiver, or numbers by name"
        )
    if not (design := given.trained_design):
        raise InputError(f"link.design: this {given.name} has none. Train it with design=True.")
    is_live = isinstance(design, TrainableDesign)
    return Design.from_stored(design.link, design.stored()) if is_live else design


def energy_on_air(tones: Tensor, prefix: int) -> Tensor:
    """The energy of each OFDM symbol (..., tones), with its prefix counted as data's would be."""
    return power(on_air(tones, prefix)).mean(-1) * tones.shape[-1]


def scaled_to(values: Tensor, has: Tensor, wanted: Tensor | float) -> Tensor:
    """`values` of the energy `has`, at the energy `wanted`. Both count along the first axes."""
    scale = (wanted / (has + TINY)).sqrt()
    return values * scale.reshape(*scale.shape, *[1] * (values.dim() - scale.dim()))
