"""Gray-mapped constellations of unit mean power, with hard and soft decisions."""

import math
from functools import cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, power
from unfolded.errors import InputError

Modulation = Literal["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"]

# A variance below this gives hard decisions, and dividing by it cannot overflow.
_COLDEST = 1e-14


class Constellation:
    """`points[i]` carries the bits of the integer i, most significant first.

    A symbol estimate z of `variance` v is read as z = x + CN(0, v). LLRs are
    log P(bit = 1) - log P(bit = 0).
    """

    def __init__(self, points: np.ndarray) -> None:
        self.points = points / np.sqrt(np.mean(np.abs(points) ** 2))
        self.bits_per_symbol = round(math.log2(len(points)))
        self.labels = _labels(self.bits_per_symbol)
        self._table = np.stack([self.points.real, self.points.imag, np.abs(self.points) ** 2])
        self._by_bit = np.argsort(self.labels.T, axis=1, kind="stable")

    def modulate(self, indices: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols (...) and bits (..., bits_per_symbol) of the given point indices."""
        bits = torch.nn.functional.embedding(indices, constant(self.labels, like))
        return constant(self.points, like).take(indices), bits

    def indices(self, bits: Tensor, blocks: int, symbols: int) -> Tensor:
        """The points (blocks, symbols) that carry `bits`."""
        width = self.bits_per_symbol
        shapes = (blocks, symbols * width), (blocks, symbols, width)
        if bits.shape not in shapes or not ((bits == 0) | (bits == 1)).all():
            raise InputError(f"bits must be 0 or 1, in the shape {shapes[0]} or {shapes[1]}")
        places = 2 ** torch.arange(width - 1, -1, -1, device=bits.device)
        return (bits.reshape(shapes[1]).long() * places).sum(-1)

    def llr(self, symbols: Tensor, variance: Tensor) -> Tensor:
        """Max-log LLRs (..., bits_per_symbol). Their signs name the nearest point."""
        return (
            self.llr_of_points(self._closeness(symbols)) / variance.clamp_min(_COLDEST)[..., None]
        )

    def llr_of_points(self, likelihoods: Tensor) -> Tensor:
        """Max-log LLRs from the log-likelihood (..., points) of each point."""
        best = likelihoods[..., constant(self._by_bit, likelihoods)].unflatten(-1, (2, -1)).amax(-1)
        return best[..., 1] - best[..., 0]

    def posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of the sent symbol. At zero `variance`: the nearest point, and 0."""
        closeness = self._closeness(symbols)
        closeness = closeness - closeness.detach().amax(-1, keepdim=True)
        return self._moments(torch.softmax(closeness / variance.clamp_min(_COLDEST)[..., None], -1))

    def posterior_given(
        self, symbols: Tensor, variance: Tensor, priors: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`posterior`, with the bits' LLRs `priors` (..., bits_per_symbol) from a decoder."""
        if priors is None:
            return self.posterior(symbols, variance)
        return self._moments(torch.softmax(self._logits(symbols, variance, priors), -1))

    def extrinsic(self, symbols: Tensor, variance: Tensor, priors: Tensor | None = None) -> Tensor:
        """Exact LLRs, each given the `priors` of the symbol's other bits and not its own."""
        halves = self._logits(symbols, variance, priors)[..., constant(self._by_bit, symbols)]
        zero, one = halves.unflatten(-1, (2, -1)).logsumexp(-1).unbind(-1)
        return one - zero - (0 if priors is None else priors)

    def log_likelihood(self, symbols: Tensor, variance: Tensor) -> Tensor:
        """The logarithm of the density of each estimate, if all points are equally likely."""
        total = self._logits(symbols, variance, None).logsumexp(-1) - power(symbols) / variance
        return total - (variance * math.pi * len(self.points)).log()

    def _logits(self, symbols: Tensor, variance: Tensor, priors: Tensor | None) -> Tensor:
        logits = self._closeness(symbols) / variance.clamp_min(_COLDEST)[..., None]
        return logits if priors is None else logits + self._of_bits(priors)

    def _of_bits(self, llr: Tensor) -> Tensor:
        return llr @ constant(self.labels, llr).T.to(llr.dtype)

    def from_llr(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of a symbol whose bits are independent, with these LLRs."""
        return self._moments(torch.softmax(self._of_bits(llr), -1))

    def _moments(self, odds: Tensor) -> tuple[Tensor, Tensor]:
        real, imaginary, energy = (odds @ constant(self._table, odds).T).unbind(-1)
        mean = torch.complex(real, imaginary)
        return mean, (energy - power(mean)).clamp_min(0)

    def nearest(self, symbols: Tensor) -> Tensor:
        return constant(self.points, symbols).take(self._closeness(symbols).argmax(-1))

    def _closeness(self, symbols: Tensor) -> Tensor:
        """-|z - x|² for every point x, up to a term that is the same for all."""
        table = constant(self._table, symbols)
        return 2 * torch.view_as_real(symbols.resolve_conj()) @ table[:2] - table[2]


class _Qpsk(Constellation):
    """The same decisions in closed form, since each axis carries one bit."""

    def llr(self, symbols: Tensor, variance: Tensor) -> Tensor:
        return torch.view_as_real(symbols * (-math.sqrt(8) / variance.clamp_min(_COLDEST)))

    def posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        ones = torch.sigmoid(self.llr(symbols, variance))
        mean = torch.view_as_complex((0.5 - ones) * math.sqrt(2))
        spread = torch.view_as_complex(ones * (1 - ones))
        return mean, 2 * (spread.real + spread.imag)

    def nearest(self, symbols: Tensor) -> Tensor:
        parts = torch.view_as_real(symbols.detach().resolve_conj())
        return torch.view_as_complex(parts.new_full((), math.sqrt(0.5)).copysign(parts))


class _SquareQam(Constellation):
    """The same decisions axis by axis, with the few levels first so that rows are long."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__(points)
        self._levels, first = np.unique(self.points.real.round(12), return_index=True)
        self._level_bits = self.labels[first, ::2].astype(float)
        self._levels_by_bit = np.argsort(self._level_bits.T, axis=1, kind="stable")

    def llr(self, symbols: Tensor, variance: Tensor) -> Tensor:
        halves = self._by_level(symbols)[constant(self._levels_by_bit, symbols)]
        best = halves.unflatten(1, (2, -1)).amax(2)
        by_bit = (best[:, 1] - best[:, 0]).flatten(0, 1).movedim(0, -1)
        return (by_bit / variance.clamp_min(_COLDEST)[..., None]).contiguous()

    def posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior_given(symbols, variance, None)

    def posterior_given(
        self, symbols: Tensor, variance: Tensor, priors: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        symbols, variance = torch.broadcast_tensors(symbols, variance)
        return self._level_moments(self._level_logits(symbols, variance, priors))

    def from_llr(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        logits = self._levels_of_bits(llr)
        return self._level_moments(logits - logits.detach().amax(0))

    def _level_moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        # Odds that underflow would make the arithmetic many times slower.
        odds = logits.clamp_min(-60).exp()
        odds = odds / odds.sum(0)
        levels = self._along_levels(logits[0, 0])
        mean = (odds * levels).sum(0)
        spread = (odds * (levels - mean).square()).sum((0, 1))
        return torch.complex(mean[0], mean[1]), spread * (spread > 1e-20)

    def extrinsic(self, symbols: Tensor, variance: Tensor, priors: Tensor | None = None) -> Tensor:
        halves = self._level_logits(symbols, variance, priors)[
            constant(self._levels_by_bit, symbols)
        ]
        zero, one = halves.unflatten(1, (2, -1)).logsumexp(2).unbind(1)
        return (one - zero).flatten(0, 1).movedim(0, -1) - (0 if priors is None else priors)

    def _level_logits(self, symbols: Tensor, variance: Tensor, priors: Tensor | None) -> Tensor:
        """The log-odds (levels, 2, ...) of each level on each axis. The largest is 0."""
        closeness = self._by_level(symbols)
        logits = (closeness - closeness.detach().amax(0)) / variance.clamp_min(_COLDEST)
        if priors is None:
            return logits
        logits = logits + self._levels_of_bits(priors)
        return logits - logits.detach().amax(0)

    def _levels_of_bits(self, llr: Tensor) -> Tensor:
        by_axis = llr.movedim(-1, 0).unflatten(0, (-1, 2))
        return torch.tensordot(constant(self._level_bits, llr), by_axis, 1)

    def _along_levels(self, symbols: Tensor) -> Tensor:
        return constant(self._levels, symbols).reshape(-1, 1, *[1] * symbols.dim())

    def _by_level(self, symbols: Tensor) -> Tensor:
        """`_closeness` on each axis, (levels, 2, ...)."""
        levels = self._along_levels(symbols)
        return (2 * torch.stack([symbols.real, symbols.imag]) - levels) * levels


def _labels(bits: int) -> np.ndarray:
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1).astype(bool)


def _square_qam(bits: int) -> np.ndarray:
    """The labelling of 3GPP TS 38.211: even bits on the real axis, odd bits on the imaginary."""
    signs = 1 - 2 * _labels(bits).astype(int)

    def axis(columns: np.ndarray) -> np.ndarray:
        level = np.zeros(len(columns))
        for depth, column in enumerate(columns.T[::-1]):
            level = column * (2**depth - level)
        return level

    return axis(signs[:, 0::2]) + 1j * axis(signs[:, 1::2])


def _psk(bits: int) -> np.ndarray:
    position = np.arange(2**bits)
    return np.exp(2j * np.pi * np.argsort(position ^ position >> 1) / 2**bits)


@cache
def constellation(name: Modulation) -> Constellation:
    if name == "qpsk":
        return _Qpsk(_square_qam(2))
    if name in ("bpsk", "8psk"):
        return Constellation(_psk(1 if name == "bpsk" else 3))
    return _SquareQam(_square_qam(round(math.log2(int(name.removesuffix("qam"))))))
