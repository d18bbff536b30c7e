"""A fine grid of delays, and what a set of tones sees of it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, power

_ATOMS_A_CELL = 2
_LEAST_EIGENVALUE = 1e-7
# The SNR that a user's subspace may leave out, over all its beams.
_MOST_OUTSIDE = 100.0
# In cells. Nearer than this, the paths of two users could cancel each other on the pilots.
_GAP = 4


class DelayGrid:
    """D delays, at half the resolution of the band, from just before 0 to a quarter of a symbol.

    Attributes:
        lead: how many cells of the band's resolution the grid begins before 0.
        responses: (D, tones), each of unit energy.
        rank: R, of the subspace in which one user's channel is first sought.
    """

    def __init__(self, tones: np.ndarray, prefix_share: float, least_lead: int = 1) -> None:
        self.tones, self.span = tones, int(tones[-1] - tones[0] + 1)
        self.lead = max(math.ceil(self.span / 64), min(least_lead, self.span // 12))
        cells = min(max(self.span / 4, prefix_share * self.span + 2 * self.lead, 6), self.span)
        self.delays = np.arange(math.ceil(cells * _ATOMS_A_CELL)) / _ATOMS_A_CELL - self.lead
        self.responses = self.waves(tones) / math.sqrt(len(tones))
        self.transform_size = self.span * _ATOMS_A_CELL
        self.bins = tones % self.transform_size
        self.rank = max(16, round(1.45 * math.sqrt(self.span)))

    def waves(self, tones: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(self.delays, tones) / self.span)


class Sampling:
    """The grid as each user's tones see it.

    On those tones the delays span M dimensions, about half as many. Measured from the middle of an
    even comb, their inner products are real, and so is all the linear algebra that follows. A
    null at DC makes a comb uneven, and that algebra complex. In a full band it hardly counts.

    Args:
        weights: (U or 1, tones), in proportion to what is known of each tone.
        spacing: (U,) or one. Delays that differ by a symbol's length over this look alike.
        is_shared: whether other users' paths appear at the ends of that range. A gap is then left.

    Attributes:
        atoms: (U, M, D). Each delay's response in a basis of that span, of unit norm.
        turns: (U, 1, 1, D), the phase that the move to the middle gives each delay.
        analysis: (U, tones, M), from a gradient on the tones to a step in that basis.
        lead: (U, 1), the cells before 0 that are in use.
        unambiguous: (U, 1, D), 1 for the delays that the comb can tell apart.
    """

    def __init__(
        self, grid: DelayGrid, weights: np.ndarray, spacing: Any = 1, is_shared: bool = False
    ) -> None:
        self.weights = weights / weights.mean(1, keepdims=True)
        atoms, turns, analysis = [], [], []
        for own in self.weights:
            mask = own > 0
            tones, shares = grid.tones[mask], own[mask] / len(own)
            middle = (tones[0] + tones[-1]) / 2
            seen = grid.waves(tones - middle)
            gram = (seen.conj() * shares) @ seen.T
            is_real = np.abs(gram.imag).max() < 1e-9 or (
                mask.all() and np.ptp(own) == 0 and grid.span - len(own) < 2
            )
            values, vectors = np.linalg.eigh(gram.real if is_real else gram)
            is_kept = values[::-1] > _LEAST_EIGENVALUE
            roots, vectors = np.sqrt(np.abs(values[::-1])), vectors[:, ::-1] * is_kept
            turns.append(grid.waves(np.array([middle])).T[None])
            atoms.append((vectors * roots).conj().T)
            matched = (grid.responses / turns[-1][0].T).conj().T * mask[:, None]
            analysis.append(matched @ (vectors.conj() / np.maximum(roots, _LEAST_EIGENVALUE)))
        size = int(np.any(atoms, (0, 2)).sum())
        self.atoms, self.turns = np.stack(atoms)[:, :size], np.stack(turns)
        self.analysis = np.stack(analysis)[..., :size]
        reach = grid.span / np.reshape(spacing, (-1, 1))
        self.lead = np.full_like(reach, grid.lead)
        if is_shared:
            self.lead = np.minimum(self.lead, np.maximum(reach / 6, 0.5))
            reach = reach - np.minimum(reach / 3, _GAP)
        late = grid.delays + self.lead
        self.unambiguous = ((late >= 0) & (late < np.maximum(reach, self.lead + 1)))[:, None] * 1.0
        self._start = np.random.RandomState(0).randn(size, size).astype(self.atoms.dtype)
        self._rank = min(size, grid.rank)

    def subspace(self, profile: Tensor, last: Tensor | None, may_grow: bool) -> Tensor:
        """An orthonormal basis (B, U, M, R) of the strongest directions of `profile` (B, U, D).

        It is subspace iteration from the `last` one, for a tenth of an eigendecomposition's cost.
        A long channel at a high SNR needs more directions, and the estimate diverges without them.
        """
        profile = profile.detach().double()
        atoms, start = constant(self.atoms, profile), constant(self._start, profile)
        basis, steps = (start[:, : self._rank], 2) if last is None else (last, 1)
        while True:
            for _ in range(steps):
                basis = torch.linalg.qr(atoms @ (profile[..., None] * (atoms.mH @ basis))).Q
            rank, steps = basis.shape[-1], 2
            if not may_grow or rank == len(start) or basis.is_meta:
                return basis
            outside = (profile * (1 - power(basis.mH @ atoms).sum(-2))).sum(-1)
            if not (outside > _MOST_OUTSIDE).any():
                return basis
            more = start[:, rank : rank + rank // 2].expand(*basis.shape[:-1], -1)
            basis = torch.cat([basis, more], -1)
