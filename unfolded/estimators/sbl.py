"""Sparse Bayesian learning."""

from typing import Any, Literal

from torch import Tensor

from unfolded.dsp.tensors import power
from unfolded.estimators.sparse import SparseEstimate, SparseEstimator, SparseOptions, estimate
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.values import Layer, Value

# No variance falls below this share of the noise, where its update would be lost in rounding.
_FLOOR = 1e-4


class SblOptions(SparseOptions):
    """`update` is MacKay's fixed-point rule, or the slower expectation maximisation (`em`)."""

    update: Literal["mackay", "em"] = "mackay"


class Sbl(SparseEstimator):
    """Sparse Bayesian learning gives each unknown a Gaussian prior, and fits its variance γ.

    A step finds the posterior mean μ and variance Σ. Then γ ← |μ|²/(1 − Σ/γ), or with `update=em`,
    γ ← |μ|² + Σ. Trained, it learns a factor on γ and an exponent on its change.

    Paper: Tipping, J. Mach. Learn. Res. 1, 2001; Wipf and Rao, IEEE Trans. Signal Process. 52(8),
    2004.
    """

    name = "sbl"
    default_iterations = 20
    Options = SblOptions
    options: SblOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.regularisation = Value(1.0, layers="steps")
        self.step_size = Value(1.0, layers="steps")

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        return {"variances": model.signal_power.expand(-1, model.size)}

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model, old = self._model(operator), state.kept["variances"]
        precision = self.regularisation(layer) / old
        mean, variance = model.solve(model.measured, precision)
        new = power(mean) + variance
        if self.options.update == "mackay":
            new = power(mean) / (1 - variance * precision).clamp_min(_FLOOR * 1e-2)
        floor = _FLOOR * model.noise.minimum(model.signal_power)
        new = (old * (new.maximum(floor) / old) ** self.step_size(layer).clamp_max(3)).maximum(
            floor
        )
        return estimate(model, mean, {"variances": new}, variance)
