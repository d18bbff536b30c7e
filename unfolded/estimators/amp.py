"""Approximate message passing."""

from dataclasses import replace
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from unfolded.dsp.tensors import TINY, power
from unfolded.errors import warn
from unfolded.estimators.denoising import Denoising, DenoisingOptions
from unfolded.estimators.matrices import PACE, regularised_inverse
from unfolded.estimators.sparse import SparseEstimate, estimate
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.gradients import Backward
from unfolded.unfolding.sized import Sized
from unfolded.unfolding.values import Layer, Value

# A block has diverged once its residual has this many times the energy of the measurements.
_DIVERGED = 10.0


class AmpOptions(DenoisingOptions):
    """`step_size` multiplies Aᴴ. By default it is 1 on `sparse_recovery`. On the other links it
    is the inverse of the largest eigenvalue of Aᴴ·A, which keeps the steps stable.
    """

    step_size: Annotated[float, Field(gt=0, le=1)] | None = None


class Amp(Denoising):
    """Approximate message passing is `ista` with a corrected residual. Trained, it is LAMP.

    A step is x ← η(x + Aᴴ·v; ‖v‖/√M), and then v ← y − A·x + v·(N/M)·mean(η′). The last term is
    Onsager's. It keeps the error before η Gaussian if A has independent entries. On other matrices
    a block may diverge. It then falls back to its estimate of the least residual, has the condition
    `diverged`, and a warning says so.

    Paper: Donoho, Maleki and Montanari, PNAS 106(45), 2009. LAMP is by Borgerding, Schniter and
    Rangan, IEEE Trans. Signal Process. 65(16), 2017.
    """

    name = "amp"
    default_iterations, default_layers = 30, 10
    equilibrates = True
    Options = AmpOptions
    options: AmpOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size = Value(1.0, layers="steps")
        self.onsager = Value(1.0, layers="steps")
        self.filter = Sized(regularised_inverse, PACE, self.options.tied)

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        energy = _energy(model.measured)
        safest = {"safest": model.zeros(), "least": energy, "diverged": energy < 0}
        return super().begin(model) | {"residual": model.measured} | safest

    def step(self, operator: Operator[Any], state: SparseEstimate, layer: Layer) -> SparseEstimate:
        model, residual = self._model(operator), state.kept["residual"]
        usual = self.options.step_size or (1.0 if model.is_even else model.lipschitz.reciprocal())
        length = self.step_size(layer) * usual
        change = (
            residual @ self.filter(layer).T if self.filter.is_sized else model.adjoint(residual)
        )
        noise = _energy(residual) * length.square() + TINY
        shrunk, kept = self._denoise(state.unknowns + change * length, noise, state.kept, layer)
        misfit = model.measured - model.apply(shrunk.mean)
        echo = shrunk.slope.sum(1, keepdim=True) / misfit.shape[1] * length * self.onsager(layer)
        kept = kept | self._watched(model, shrunk.mean, _energy(misfit.detach()), kept)
        diverged = kept["diverged"]
        kept["residual"] = torch.where(diverged, model.measured, misfit + residual * echo)
        variance = torch.where(diverged, model.signal_power, noise * shrunk.slope)
        found = estimate(model, torch.where(diverged, kept["safest"], shrunk.mean), kept, variance)
        return replace(found, conditions={"diverged": diverged[:, 0]})

    def _watched(
        self, model: LinearModel, unknowns: Tensor, misfit: Tensor, kept: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """Which blocks have diverged, and their estimates of the least `misfit` until then."""
        diverged = kept["diverged"] | ~(misfit < _DIVERGED * _energy(model.measured) + TINY)
        if not (misfit.is_meta or Backward.is_training()) and (diverged > kept["diverged"]).any():
            warn(
                "amp diverged, since this link's matrix is far from having independent entries. "
                "Such blocks keep an early estimate. Use vamp, or a smaller receiver.step_size."
            )
        is_best = (misfit < kept["least"]) & ~diverged
        return {
            "safest": torch.where(is_best, unknowns, kept["safest"]),
            "least": torch.where(is_best, misfit, kept["least"]),
            "diverged": diverged,
        }


def _energy(values: Tensor) -> Tensor:
    return power(values).mean(1, keepdim=True)
