"""ISTA with Nesterov's momentum."""

import math
from functools import cache
from typing import Any

from torch import Tensor

from unfolded.estimators.ista import Ista
from unfolded.estimators.sparse import SparseEstimate, estimate
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.values import Layer, Value


class Fista(Ista):
    """Speeds up `ista` with momentum: each step starts a little past the last estimate.

    With t₁ = 1 and tₖ₊₁ = (1 + √(1 + 4·tₖ²))/2, step k + 1 starts from
    xₖ + (tₖ − 1)/tₖ₊₁·(xₖ − xₖ₋₁).

    Paper: Beck and Teboulle, SIAM J. Imaging Sci. 2(1), 2009.
    """

    name = "fista"
    default_iterations, default_layers = 200, 16

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.momentum = Value(1.0, 0.5, layers="steps")

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        return {"before": model.zeros()}

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model, now = self._model(operator), state.unknowns
        point = now + (now - state.kept["before"]) * (self.momentum(layer) * _shares()[layer.index])
        return estimate(
            model, self._descend(model, point, state.kept, layer), state.kept | {"before": now}
        )


@cache
def _shares() -> list[float]:
    """The momentum of each step, by its index."""
    shares, pace = [0.0, 0.0], 1.0
    while len(shares) <= 10_000:
        before, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        shares.append((before - 1) / pace)
    return shares
