"""A user's resource grid as tensors, with every mistake in it explained."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.constellations import Constellation, Modulation, constellation
from unfolded.errors import InputError, unknown

_MOST_SYMBOLS, _MOST_STREAMS, _WIDEST_SPAN = 512, 32, 2**16


@dataclass(frozen=True)
class Grid:
    """The arguments of `receive`. `noise` is (slots, antennas), and NaN if it was not told."""

    received: Tensor
    pilots: Tensor
    constellations: tuple[Constellation, ...] | None
    tones: np.ndarray
    noise: Tensor

    def known(self, slots: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots (slots, streams, symbols, tones) that can be used, and where the first of
        these slots has data (streams, symbols, tones)."""
        pilots = self.pilots.expand(len(self.received), -1, -1, -1)[slots]
        is_unknown = pilots.isnan()
        is_unused = is_unknown if self.constellations else is_unknown.any(1, keepdim=True)
        return pilots.masked_fill(is_unused, 0), is_unknown[0]

    def by_pattern(self) -> list[Tensor]:
        """The slots, in groups whose pilots have the same places, sizes and cover codes."""
        every = torch.arange(len(self.received), device=self.received.device)
        groups: list[tuple[Tensor, list[int]]] = []
        for slot, pilots in enumerate(self.pilots):
            pattern = relative(pilots.nan_to_num()).masked_fill(pilots.isnan(), -1e6)
            same = (slots for other, slots in groups if torch.allclose(pattern, other, 1e-3, 1e-4))
            if (slots := next(same, None)) is None:
                groups.append((pattern, slots := []))
            slots.append(slot)
        return [every] if len(groups) == 1 else [every[slots] for _, slots in groups]


def relative(pilots: Tensor) -> Tensor:
    """`pilots` (streams, symbols, tones), less the phase of the first stream at each place."""
    first = (pilots != 0).to(torch.uint8).argmax(0, keepdim=True)
    return pilots * pilots.gather(0, first).sgn().conj()


def checked_grid(received: Any, pilots: Any, modulation: Any, tones: Any, noise: Any) -> Grid:
    """Raise `InputError` unless these are arguments that `receive` can work with."""
    samples = _numbers("received", received)
    if samples.dim() != 4 or 0 in samples.shape:
        raise InputError(
            f"received is {tuple(samples.shape)}, not (slots, antennas, symbols, tones)"
        )
    if not samples.is_complex():
        raise InputError(f"received holds {samples.dtype}, but the tones after an FFT are complex")
    if not samples.isfinite().all():
        place = tuple((~samples.isfinite()).nonzero()[0].tolist())
        raise InputError(f"received holds NaN or infinity, first at {place}")
    samples = samples if samples.dtype == torch.complex128 else samples.to(torch.complex64)
    slots, _, symbols, count = samples.shape
    known = _numbers("pilots", pilots)
    if known.dtype == torch.bool:
        raise InputError("pilots is a mask, but must hold the values that are sent")
    known = known.to(samples)
    if (
        known.dim() != 4
        or len(known) not in (1, slots)
        or known.shape[2:] != (symbols, count)
        or 0 in known.shape
    ):
        raise InputError(
            f"pilots is {tuple(known.shape)}, but received is {tuple(samples.shape)}: it must be "
            f"({slots} or 1 slots, streams, {symbols} symbols, {count} tones)"
        )
    if symbols > _MOST_SYMBOLS or known.shape[1] > _MOST_STREAMS:
        raise InputError(
            f"a slot has {symbols} symbols and {known.shape[1]} streams; "
            f"the limits are {_MOST_SYMBOLS} and {_MOST_STREAMS}"
        )
    if (known.isinf() & ~known.isnan()).any():
        raise InputError("pilots holds infinity; NaN marks what is unknown")
    known = known.masked_fill(known.isnan(), torch.nan)
    constellations = _constellations(modulation, known.shape[1])
    _check_pilots(known, constellations is not None)
    return Grid(samples, known, constellations, _tones(tones, count), _noise(noise, samples))


def _numbers(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().resolve_conj()
    try:
        array = np.asarray(values)
        return torch.tensor(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None


def _reals(name: str, values: Any) -> Tensor:
    given = _numbers(name, values).to(torch.complex128)
    if given.imag.any() or not given.isfinite().all():
        raise InputError(f"{name} must be real and finite")
    return given.real


def _constellations(modulation: Any, streams: int) -> tuple[Constellation, ...] | None:
    if modulation is None:
        return None
    is_one = isinstance(modulation, str) or not isinstance(modulation, Sequence | np.ndarray)
    names: Any = [modulation] if is_one else np.array(modulation, object).ravel().tolist()
    if len(names) not in (1, streams):
        raise InputError(f"modulation has {len(names)} names, but pilots has {streams} streams")
    names = [str(name).strip().lower().replace("-", "") for name in names]
    for name in sorted(set(names) - set(get_args(Modulation))):
        raise unknown("modulation", name, get_args(Modulation))
    return tuple(map(constellation, names * (streams // len(names))))


def _check_pilots(pilots: Tensor, has_modulation: bool) -> None:
    is_sent = pilots.nan_to_num() != 0
    is_used = is_sent if has_modulation else is_sent & ~pilots.isnan().any(1, keepdim=True)
    for slot, stream in (is_used.any(2).sum(2) < 2).nonzero()[:1].tolist():
        which = f"stream {stream}" + f" of slot {slot}" * (len(pilots) > 1)
        if is_sent[slot, stream].any(0).sum() > 1:
            raise InputError(
                f"the pilots of {which} lie under other streams' data: give a modulation"
            )
        raise InputError(f"{which} has no pilots, or has them on one tone only")


def _tones(tones: Any, count: int) -> np.ndarray:
    if tones is None:
        return np.arange(count) - count // 2
    given = _reals("tones", tones).cpu().numpy().ravel()
    steps = np.diff(given)
    if len(given) != count or not (steps > 0.5).all() or (abs(steps - steps.round()) > 1e-3).any():
        raise InputError(
            f"tones must hold {count} distances from the carrier that rise by whole spacings, "
            "one for each tone. Sort the grid from the lowest frequency up."
        )
    if (span := given[-1] - given[0]) > _WIDEST_SPAN:
        raise InputError(f"tones span {span:.0f}, past {_WIDEST_SPAN}: give spacings, not hertz")
    return (given - given[count // 2]).round().astype(int)


def _noise(noise: Any, samples: Tensor) -> Tensor:
    slots, antennas = samples.shape[:2]
    if noise is None:
        return samples.real.new_full((slots, antennas), torch.nan)
    given = _reals("noise_variance", noise)
    if (given < 0).any():
        raise InputError("noise_variance must not be negative: a power, not dB")
    given = given.to(samples.real).reshape(*given.shape, *[1] * (2 - given.dim()))
    if given.dim() > 2 or len(given) not in (1, slots) or given.shape[1] not in (1, antennas):
        raise InputError(
            f"noise_variance is {tuple(np.shape(noise))}: it must be one value, ({slots},) "
            f"or ({slots}, {antennas})"
        )
    if ((given == 0).any(1) & (given > 0).any(1)).any():
        raise InputError("noise_variance is 0 at some antennas only; leave out a dead antenna")
    return given.expand(slots, antennas)
