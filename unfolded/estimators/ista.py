"""Iterative soft thresholding, which solves the LASSO: min ½·‖y − A·x‖² + λ·‖x‖₁."""

from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.estimators.matrices import (
    PACE,
    LearnsMatrices,
    MatrixOptions,
    matrix_of,
    regularised_inverse,
)
from unfolded.estimators.shrinkage import threshold
from unfolded.estimators.sparse import SparseEstimate, Threshold, estimate
from unfolded.links.base import Link
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.sized import Sized
from unfolded.unfolding.values import Layer, Value

# Training starts from thresholds that fall by this factor a layer, from the signal to the noise.
_FALL = 0.75


class IstaOptions(MatrixOptions):
    """`shrinkage` is the function that pulls small entries to zero. `threshold` is λ in standard
    deviations of the noise; by default it is the best on validation blocks. A `coupled` layer
    learns only B of x + B·(y − A·x), and any other learns S and B of S·x + B·y.
    """

    threshold: Threshold | None = None
    shrinkage: Literal["soft", "garrote"] = "soft"
    coupled: bool = True


class Ista(LearnsMatrices):
    """Alternates a gradient step with a shrinkage towards zero. Trained, it is LISTA.

    A step is x ← η(x + Aᴴ·(y − A·x)/L; λ/L), where L is the largest eigenvalue of Aᴴ·A.

    Paper: Daubechies, Defrise and De Mol, Commun. Pure Appl. Math. 57(11), 2004. LISTA is by Gregor
    and LeCun, ICML 2010, and its coupled form by Chen, Liu, Wang and Yin, NeurIPS 2018.
    """

    name = "ista"
    default_iterations = 16
    equilibrates = True
    Options = IstaOptions
    options: IstaOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size = Value(1.0, layers="steps")
        self.threshold = Value(1.0, layers="steps")
        self.filter = Sized(regularised_inverse, PACE, self.options.tied)
        self.recurrence = Sized(_projection, PACE / 3, self.options.tied)

    def learnables_on(self, link: Link | None) -> list[str]:
        names = super().learnables_on(link)
        return [name for name in names if name != "recurrence" or not self.options.coupled]

    @property
    def _needs_threshold(self) -> bool:
        return self.options.threshold is not None or not self.threshold.is_unfolded

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model = self._model(operator)
        return estimate(model, self._descend(model, state.unknowns, state.kept, layer), state.kept)

    def _descend(
        self, model: LinearModel, point: Tensor, kept: dict[str, Tensor], layer: Layer
    ) -> Tensor:
        """A gradient step from `point`, and the shrinkage."""
        length = model.lipschitz.reciprocal()
        if not self.filter.is_sized:
            change = model.adjoint(model.measured - model.apply(point)) * length
        elif not self.recurrence.is_sized:
            change = (model.measured - model.apply(point)) @ self.filter(layer).T
        else:
            change = model.measured @ self.filter(layer).T - point @ self.recurrence(layer).T
        if "threshold" in kept:
            level = kept["threshold"] * model.noise.sqrt() * length
        else:
            level = (model.noise + model.signal_power * _FALL ** (2 * layer.index - 2)).sqrt()
            level = level if self.filter.is_sized else level * length
        moved = torch.addcmul(point, change, self.step_size(layer).to(change.dtype))
        return threshold(self.options.shrinkage, moved, level * self.threshold(layer)).mean


def _projection(link: Link) -> Tensor:
    """B·A, which the uncoupled form learns apart from B. S is the identity less this."""
    return regularised_inverse(link) @ matrix_of(link)
