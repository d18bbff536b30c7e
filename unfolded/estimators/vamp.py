"""Vector approximate message passing."""

from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.estimators.denoising import Denoising, DenoisingOptions
from unfolded.estimators.matrices import PACE, matrix_of
from unfolded.estimators.shrinkage import Shrinkage
from unfolded.estimators.sparse import SparseEstimate, estimate
from unfolded.links.base import Link
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.sized import Sized
from unfolded.unfolding.values import Layer, Value

# A stage's share of its input's variance stays this far inside 0 and 1, since both divide.
_MARGIN = 1e-4


class VampOptions(DenoisingOptions):
    shrinkage: Shrinkage = "bernoulli_gaussian"
    learned: Literal["matrices", "scalars"] = "scalars"


class Vamp(Denoising):
    """Vector AMP alternates a linear MMSE estimate with a shrinkage. Trained, it is LVAMP.

    Unlike `amp`, it also suits ill-conditioned matrices.

    A step is a linear MMSE stage and a shrinkage. Each is given values r of the variance v, and
    gives estimates x of the mean derivative α. It passes on (x − α·r)/(1 − α), of the variance
    v·α/(1 − α), which leaves out what the other stage told it. A link's pilots see some unknowns
    well and others hardly at all, so there each unknown has an α and a v of its own.

    Paper: Rangan, Schniter and Fletcher, IEEE Trans. Inf. Theory 65(10), 2019. LVAMP is by
    Borgerding, Schniter and Rangan, IEEE Trans. Signal Process. 65(16), 2017.
    """

    name = "vamp"
    default_iterations = 10
    Options = VampOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.regularisation = Value(1.0, layers="steps")
        self.filter = Sized(_identity, PACE, self.options.tied)

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        kept = super().begin(model)
        return kept | {"guess": model.zeros(), "spread": kept["active"] * kept["variance"]}

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model, guess, spread = self._model(operator), state.kept["guess"], state.kept["spread"]
        residual, precision = (
            model.measured - model.apply(guess),
            self.regularisation(layer) / spread,
        )
        residual = residual @ self.filter(layer).T if self.filter.is_sized else residual
        change, variance = model.solve(residual, precision)
        noisy, noise = _extrinsic(model, guess + change, variance * precision, guess, spread)
        shrunk, kept = self._denoise(noisy, noise, state.kept, layer)
        guess, spread = _extrinsic(model, *shrunk, noisy, noise)
        kept = kept | {"guess": guess, "spread": spread}
        return estimate(model, shrunk.mean, kept, noise * shrunk.slope)


def _extrinsic(
    model: LinearModel, mean: Tensor, slope: Tensor, given: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    share = (slope.mean(1, keepdim=True) if model.is_even else slope).clamp(_MARGIN**2, 1 - _MARGIN)
    return (mean - given * share) / (1 - share), variance * share / (1 - share)


def _identity(link: Link) -> Tensor:
    matrix = matrix_of(link)
    return torch.eye(len(matrix), dtype=matrix.dtype)
