"""The shrinkage of message passing, which is told the variance of the noise that it removes."""

from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from unfolded.errors import InputError
from unfolded.estimators.matrices import LearnsMatrices, MatrixOptions
from unfolded.estimators.shrinkage import (
    Shrinkage,
    Shrunk,
    SparsePrior,
    posterior_mean,
    refitted,
    threshold,
)
from unfolded.estimators.sparse import Threshold
from unfolded.links.linear_model import LinearModel
from unfolded.unfolding.values import Layer, Value

_REFITS = 3
# Training starts from about the minimax threshold for one active entry in ten.
_LEARNED_FROM = 1.14


class DenoisingOptions(MatrixOptions):
    """`shrinkage` is the function that pulls small entries to zero. `threshold` is in standard
    deviations of the noise; by default it is the best on validation blocks. `bernoulli_gaussian`
    has no threshold: its prior is the share `active` of nonzero entries and their `variance`, or
    is fitted to each block.
    """

    shrinkage: Shrinkage = "soft"
    threshold: Threshold | None = None
    active: Annotated[float, Field(gt=0, le=1)] | None = None
    variance: Annotated[float, Field(gt=0)] | None = None

    def check(self) -> None:
        if self.variance is not None and self.active is None:
            raise InputError("receiver.variance needs receiver.active: a prior has both")

    def idle_keys(self) -> dict[str, str]:
        idle = ("threshold",) if self.shrinkage == "bernoulli_gaussian" else ("active", "variance")
        return dict.fromkeys(idle, f"with receiver.shrinkage={self.shrinkage}")


class Denoising(LearnsMatrices):
    options: DenoisingOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Multiplies the threshold, or the deviation that the MMSE estimate assumes.
        self.threshold = Value(1.0, layers="steps")
        self.gain = Value(1.0, layers="steps")

    @property
    def _needs_threshold(self) -> bool:
        is_open = self.options.threshold is not None or not self.threshold.is_unfolded
        return is_open and self.options.shrinkage != "bernoulli_gaussian"

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        """A given prior, whose variance is 1 by default; or a first guess at one."""
        like, options = model.noise, self.options
        if options.active is not None:
            prior = (torch.full_like(like, x) for x in (options.active, options.variance or 1.0))
            return dict(zip(SparsePrior._fields, prior, strict=True))
        # About the most that the LASSO recovers from so many measurements.
        active = torch.full_like(like, min(0.4 * model.measured.shape[1] / model.size, 0.5))
        return {"active": active, "variance": model.signal_power / active}

    def _denoise(
        self, noisy: Tensor, noise: Tensor, kept: dict[str, Tensor], layer: Layer
    ) -> tuple[Shrunk, dict[str, Tensor]]:
        """The shrunk values, and `kept` with the prior as it now stands."""
        kind, scale, gain = self.options.shrinkage, self.threshold(layer), self.gain(layer)
        if kind == "bernoulli_gaussian":
            prior = SparsePrior(kept["active"], kept["variance"])
            for _ in range(_REFITS * (self.options.active is None)):
                prior = refitted(noisy, noise, prior)
            shrunk, kept = (
                posterior_mean(noisy, noise * scale.square(), prior),
                kept | prior._asdict(),
            )
        else:
            shrunk = threshold(
                kind, noisy, kept.get("threshold", _LEARNED_FROM) * scale * noise.sqrt()
            )
        return Shrunk(shrunk.mean * gain, shrunk.slope * gain), kept
