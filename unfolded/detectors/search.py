"""What the detectors that search over symbol vectors share.

The symbols of a block fall into groups of U that interfere only with each other. With x as a
group's real and imaginary parts in turn, the cost of a candidate is its negative log-likelihood
xᵀ·G·x - 2·xᵀ·m. The constellation has M points.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.operator import Operator
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.states import Csi, SymbolEstimate
from unfolded.unfolding.values import Layer

# The candidates of this many values stay in the processor's cache.
_VALUES_AT_ONCE = 2**19
# More candidates than this take many minutes for each block.
_MOST_TRIED = 2**35
_KEYS_OF_WORK = "modulation", "users", "subcarriers", "symbols"
# Interference below this share of a symbol's own amplitude is rounding error.
_NEGLIGIBLE = 1e-6


class Search(Detector):
    """A detector whose LLRs are max-log over the candidates that `least_costs` looks at."""

    trainable = False
    teaches_designs = False

    def candidates(self, users: int, points: int) -> int:
        """How many candidates it holds at once for one group."""
        raise NotImplementedError

    def tried(self, users: int, points: int) -> int:
        """About how many candidates it tries in all for one group."""
        return self.candidates(users, points)

    def least_costs(self, gram: Tensor, matched: Tensor, points: Tensor) -> Tensor:
        """For each symbol and point, the least cost (n, U, M) of a candidate that has it there.

        Args:
            gram, matched: G (n, 2U, 2U) and m (n, 2U) of n groups.
            points: the constellation, (M, 2).
        """
        raise NotImplementedError

    def check(self, link: Link) -> None:
        super().check(link)
        if others := _interferers_outside_group(link):
            raise InputError(
                f"detector={self.name} searches over the few symbols that share a tone, but on "
                f"this {link.name} a symbol interferes with {others} others. Use ep or linear."
            )
        self._check_work(link, group_size(link), len(link.constellation.points))

    def _check_work(self, link: Link, users: int, points: int) -> None:
        if (tried := self.tried(users, points) * link.symbol_count // users) > _MOST_TRIED:
            keys = ", ".join(f"link.{key}" for key in _KEYS_OF_WORK if hasattr(link, key))
            keys += " or receiver.detector.k" * hasattr(self.options, "k")
            raise InputError(
                f"detector={self.name} would try {tried:,} candidates a block; the limit is "
                f"{_MOST_TRIED:,}. Lower {keys}, or use ep."
            )

    @torch.no_grad()
    def start(self, operator: Operator[Any], csi: Csi, layer: Layer) -> SymbolEstimate:
        groups, mapping = operator.symbol_groups, operator.link.constellation
        gram, matched = (part.flatten(0, 1) for part in normal_equations(operator, csi))
        points = torch.view_as_real(constant(mapping.points, gram))
        size = max(1, _VALUES_AT_ONCE // self.candidates(len(groups), len(points)))
        chunks = zip(gram.split(size), matched.split(size), strict=True)
        llr = torch.cat([mapping.llr_of_points(-self.least_costs(*x, points)) for x in chunks])
        llr = llr.unflatten(0, (len(csi.noise), -1)).flatten(1, 2)
        return SymbolEstimate(llr=llr[:, groups.T.flatten().argsort()])


def normal_equations(operator: Operator[Any], csi: Csi) -> tuple[Tensor, Tensor]:
    """G (B, N, 2U, 2U) and m (B, N, 2U), found by sending unit symbols through the operator."""
    groups, nothing = operator.symbol_groups, operator.no_symbols()[0]
    weights = csi.noise.reciprocal()

    def matched(tones: Tensor) -> Tensor:
        symbols = operator.adjoint(csi.response, tones * weights)
        return torch.view_as_real(symbols[:, groups.T]).flatten(2)

    probes = (nothing.index_fill(1, places, unit) for places in groups for unit in (1, 1j))
    columns = [matched(operator.basis.apply(csi.response, operator.place(x))) for x in probes]
    return torch.stack(columns, 3), matched(
        operator.received - operator.apply(csi.response, nothing)
    )


@per_link
def group_size(link: Link) -> int:
    return len(link.operator(link.draw(1, 0.0, split="train")[0]).symbol_groups)


@per_link
def _interferers_outside_group(link: Link) -> int:
    """How many symbols outside its group one symbol reaches, through a random channel."""
    observation, truth = link.draw(1, 0.0, split="train", precision="double")
    operator = link.operator(observation)
    response, group = operator.response_of(truth.channels), operator.symbol_groups[:, -1]
    response = Random(0, "train", precision="double").normal(*response.shape)
    probe = operator.no_symbols()[0].index_fill(1, group[:1], 1)
    tones = operator.basis.apply(response, operator.place(probe))
    reached = power(operator.adjoint(response, tones))[0].detach().numpy()
    return int(np.sum(np.delete(reached, group.numpy()) > _NEGLIGIBLE**2 * reached.max()))
