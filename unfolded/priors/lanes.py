"""A grid without its silence: paths that take turns share a lane.

The T OFDM symbols are R turns of equal length. In each turn, a lane carries one signal, which
feeds one path or several. A packed grid is (B, lanes, T, K). A lane's response is the sum of its
paths' responses, each times the gain that it is fed with, so both layouts give the same tones.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import identity, sum_axis
from unfolded.priors.basis import Basis
from unfolded.priors.taps import TapBasis


class Feed(NamedTuple):
    """During `turn`, `path` is fed the signal of `lane`.

    With a real `gain` (B, 1, 1), it is fed that multiple, and only on every `spacing`-th tone.
    """

    lane: int
    turn: int
    path: int
    gain: Tensor | None = None
    spacing: int = 1


class Lanes:
    """The maps between paths and lanes. A path is silent in the turns in which nothing feeds it.

    Each map takes the `exponent` 1 for amplitudes and 2 for powers.

    Args:
        feeds: for each path at least one, and at most one a turn.
        grid: T, the OFDM symbols of all turns together, and K.
    """

    def __init__(self, feeds: Sequence[Feed], grid: tuple[int, int]) -> None:
        self.feeds, (self.rows, tones) = sorted(feeds, key=lambda feed: feed[:3]), grid
        self._combs = {
            feed[:3]: feed.gain * (torch.arange(tones, device=feed.gain.device) % feed.spacing == 0)
            for feed in feeds
            if feed.gain is not None
        }
        self.count, self.turns = len({x.lane for x in feeds}), len({x.turn for x in feeds})
        self.paths = len({x.path for x in feeds})

    def unpack(self, grid: Tensor, exponent: int) -> Tensor:
        """The grid (B, P, T, K) that the paths are fed, from a packed one."""
        lanes = self._split(grid)
        fed = {(x.path, x.turn): self._fed(x, lanes[x.lane], exponent) for x in self.feeds}
        return self._join(fed, self.paths)

    def pack(self, values: Tensor, exponent: int) -> Tensor:
        """The adjoint of `unpack`. It also gives the lanes' response, from (B, P, T or 1, K)."""
        paths = self._split(values)
        sums = self._sums(
            lambda x: (x.lane, x.turn), lambda x: self._fed(x, paths[x.path], exponent)
        )
        return self._join(sums, self.count)

    def sum_by_path(self, grid: Tensor) -> Tensor:
        """`unpack`, summed over the OFDM symbols, (B, P, 1, K)."""
        lanes = self._split(self.sum_by_turn(grid))
        sums = self._sums(lambda x: x.path, lambda x: self._fed(x, lanes[x.lane], 1))
        return torch.stack([sums[path] for path in range(self.paths)], 1)

    def sum_by_turn(self, values: Tensor) -> Tensor:
        """From (..., T, K) to (..., R, K)."""
        return sum_axis(values.unflatten(-2, (self.turns, -1)), -2)

    def _split(self, values: Tensor) -> list[Sequence[Tensor]]:
        """Views (B, rows, K) of `values`, by path or lane and then by turn."""
        if values.shape[2] == 1:
            return [[part] * self.turns for part in values.unbind(1)]
        return [part.chunk(self.turns, 1) for part in values.unbind(1)]

    def _fed(self, feed: Feed, by_turn: Sequence[Tensor], exponent: int) -> Tensor:
        comb = self._combs.get(feed[:3])
        return by_turn[feed.turn] if comb is None else by_turn[feed.turn] * comb**exponent

    def _sums(
        self, key: Callable[[Feed], Hashable], term: Callable[[Feed], Tensor]
    ) -> dict[Hashable, Tensor]:
        terms = defaultdict(list)
        for feed in self.feeds:
            terms[key(feed)].append(term(feed))
        return {name: reduce(torch.add, parts) for name, parts in terms.items()}

    def _join(self, parts: dict[Any, Tensor], count: int) -> Tensor:
        """The inverse of `_split`, with silence for the parts that are missing."""
        silence = next(iter(parts.values())).new_zeros(1, 1, 1)
        every = [parts.get((n, turn), silence) for n in range(count) for turn in range(self.turns)]
        joined = torch.stack(torch.broadcast_tensors(*every), 1)
        joined = joined.expand(-1, -1, self.rows // self.turns, -1)
        return joined.reshape(len(joined), count, self.rows, -1)


class LaneBasis(Basis):
    """The maps of a static basis of taps, for grids and responses that are packed into `lanes`.

    The error of a lane is the sum of its paths' errors, as the error on a tone is.
    """

    def __init__(self, by_path: TapBasis, lanes: Lanes) -> None:
        super().__init__(np.zeros((0, by_path.tones)))
        self.by_path, self.lanes = by_path, lanes

    @property
    def size(self) -> int:
        return self.by_path.size

    def mean_power(self, like: Tensor) -> Tensor:
        return self._packed(self.by_path.mean_power(like).expand(-1, -1, -1, -1, self.tones), 2)

    def response(self, coefficients: Tensor) -> Tensor:
        return self._packed(self.by_path.response(coefficients), 1)

    def response_adjoint(self, response: Tensor) -> Tensor:
        by_path = self.lanes.sum_by_path(response.squeeze(2))
        return self.by_path.response_adjoint(by_path[:, :, None])

    def error_power(self, covariance: Tensor) -> Tensor:
        return self._packed(self.by_path.error_power(covariance), 2)

    def regressors(self, grid: Tensor) -> Tensor:
        return self.by_path.regressors(self.lanes.unpack(grid, 1))

    def gram(self, grid: Tensor, weights: Tensor) -> Tensor:
        lanes, paths = self.lanes, self.lanes.paths
        sent, weighted = grid.unbind(1), (grid * weights[:, None]).conj_physical().unbind(1)
        overlaps = list(combinations_with_replacement(range(lanes.count), 2))
        sums = torch.cat([lanes.sum_by_turn(weighted[a] * sent[b]) for a, b in overlaps], 1)
        # Only paths that are fed in the same turn overlap, and only on the tones of both.
        pairs = [x for x in combinations_with_replacement(lanes.feeds, 2) if x[0].turn == x[1].turn]
        spacings = [math.lcm(a.spacing, b.spacing) for a, b in pairs]
        by_lag = {n: self.by_path.at_lags(sums, n).split(1, 1) for n in set(spacings)}
        terms = []
        for (a, b), spacing in zip(pairs, spacings, strict=True):
            term = by_lag[spacing][overlaps.index((a.lane, b.lane)) * lanes.turns + a.turn]
            terms.append(reduce(torch.mul, [x.gain for x in (a, b) if x.gain is not None], term))
        found = torch.cat(terms, 1)
        places = torch.tensor([a.path * paths + b.path for a, b in pairs], device=grid.device)
        half = found.new_zeros(len(found), paths**2, found.shape[2]).index_add(1, places, found)
        half = half.view(len(half), paths, paths, 1, -1)
        apart = 1 - identity(paths, weights)[:, :, None, None]
        return self.by_path.gram_of(half + half.transpose(1, 2).flip(-1).conj() * apart)

    def _packed(self, response: Tensor, exponent: int) -> Tensor:
        return self.lanes.pack(response.squeeze(2), exponent)[:, :, None]
