"""Orthogonal matching pursuit."""

import math
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from unfolded.estimators.sparse import (
    SparseEstimate,
    SparseEstimator,
    SparseOptions,
    Threshold,
    estimate,
)
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.values import Layer

# On a link's pilots each fit is a whole solve, so by default it takes all columns in so many steps.
_STEPS_ON_PILOTS = 32


class OmpOptions(SparseOptions):
    """It stops once no correlation exceeds `threshold` standard deviations of the noise; by
    default that is the best on validation blocks. `atoms` is the number of columns that a step
    adds, by default one on `sparse_recovery`.
    """

    threshold: Threshold | None = None
    atoms: Annotated[int, Field(ge=1)] | None = None


class Omp(SparseEstimator):
    """Orthogonal matching pursuit adds the column most like the residual, and fits again.

    Paper: Pati, Rezaiifar and Krishnaprasad, Asilomar 1993; Tropp and Gilbert, IEEE Trans. Inf.
    Theory 53(12), 2007.
    """

    name = "omp"
    default_iterations = 100
    trainable = False
    equilibrates = True
    Options = OmpOptions
    options: OmpOptions

    @property
    def _needs_threshold(self) -> bool:
        return True

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        return {"support": model.noise.new_zeros(len(model.noise), 0, dtype=torch.long)}

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model, support = self._model(operator), state.kept["support"]
        usual = 1 if model.is_even else math.ceil(model.size / _STEPS_ON_PILOTS)
        room = min(model.measured.shape[1], model.size) - support.shape[1]
        likeness = model.adjoint(model.measured - model.apply(state.unknowns)).abs()
        best, places = likeness.scatter(1, support, -1.0).topk(
            max(min(self.options.atoms or usual, room), 1)
        )
        is_done = (best[:, :1] <= state.kept["threshold"] * model.noise.sqrt()) | (room <= 0)
        support = torch.cat([support, places], 1) if room > 0 else support
        unknowns = torch.where(is_done, state.unknowns, model.least_squares(support))
        return estimate(model, unknowns, state.kept | {"support": support}, converged=is_done[:, 0])
