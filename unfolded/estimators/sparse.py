"""What the standard sparse estimators share: their state, and the choice of their threshold."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from unfolded.dsp.tensors import power
from unfolded.errors import unwarned
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.links.caching import per_link
from unfolded.links.linear_model import LinearModel
from unfolded.links.operator import Operator
from unfolded.unfolding.method import place_in_range
from unfolded.unfolding.options import ReceiverOptions
from unfolded.unfolding.receiver import Estimator
from unfolded.unfolding.states import ChannelEstimate
from unfolded.unfolding.values import Layer

Threshold = Annotated[float, Field(ge=0, le=1e6)]

# A threshold is chosen for each stretch of the SNR this wide, on at most this many blocks.
_STRETCH_DB, _TUNING_BLOCKS = 5, 64
# The search's first and last step, in octaves.
_WIDEST, _FINEST = 2.0, 0.25


class SparseOptions(ReceiverOptions):
    """Untrained, it may take up to 10,000 `iterations`, which is more than can be unfolded."""

    iterations: Annotated[int, Field(ge=0, le=10_000)] | None = None


@dataclass(frozen=True)
class SparseEstimate(ChannelEstimate):
    """The channel, with the `unknowns` x (B, N) that it stands for and whatever else is `kept`."""

    unknowns: Tensor
    kept: dict[str, Tensor]


class SparseEstimator(Estimator):
    """A method for the operator's `linear_model`. Iteration 0 is the estimate x = 0."""

    Options = SparseOptions
    # Whether it needs columns of like energy.
    equilibrates: ClassVar[bool] = False

    def begin(self, model: LinearModel) -> dict[str, Tensor]:
        """What the first step finds as `kept`."""
        return {}

    def start(self, operator: Operator[Any], layer: Layer) -> SparseEstimate:
        model = self._model(operator)
        kept = self.begin(model)
        if self._needs_threshold:
            kept["threshold"] = self._thresholds(operator.observation)
        return estimate(model, model.zeros(), kept)

    def _model(self, operator: Operator[Any]) -> LinearModel:
        """The operator's model, which all steps on these blocks share."""
        if "_linear_model" not in vars(operator):
            vars(operator)["_linear_model"] = operator.linear_model(self.equilibrates)
        return vars(operator)["_linear_model"]

    @property
    def _needs_threshold(self) -> bool:
        return False

    def _thresholds(self, observation: Observation) -> Tensor:
        """The option `threshold` (B, 1), or else the best for each block's SNR."""
        noise, link, options = observation.noise_variance[:, None], observation.link, self.options
        if (given := dict(options)["threshold"]) is not None or noise.is_meta:
            return torch.full_like(noise, given or 0.0)
        levels = ((link.snr_db(noise[:, 0]) / _STRETCH_DB + 1e-3).round() * _STRETCH_DB).tolist()
        options = options.replace(iterations=self.depth)
        best = {level: best_threshold(link, type(self), options, level) for level in set(levels)}
        return noise.new_tensor([[best[level]] for level in levels])


def estimate(
    model: LinearModel,
    unknowns: Tensor,
    kept: dict[str, Tensor],
    variance: Tensor | None = None,
    converged: Tensor | None = None,
) -> SparseEstimate:
    stated = {} if variance is None else model.stated_error(variance.expand(unknowns.shape))
    return SparseEstimate(model.channels(unknowns), unknowns, kept, converged=converged, **stated)  # type: ignore[arg-type]


@per_link
def best_threshold(
    link: Link, kind: type[SparseEstimator], options: ReceiverOptions, snr_db: float
) -> float:
    """The threshold of the least error on validation blocks, after the method's last iteration.

    The error has one minimum over the threshold, so the search walks downhill in shrinking steps.
    """
    blocks = min(_TUNING_BLOCKS, link.batch_size)
    observation, truth = link.draw(blocks, min(max(snr_db, -60), 120), split="validation")
    operator, snr = link.operator(observation), place_in_range(observation)
    errors: dict[float, float] = {}

    def error(exponent: float) -> float:
        if exponent not in errors:
            method = kind(**dict(options) | {"threshold": 2**exponent})
            state = method.start(operator, Layer(0, snr))
            for index in range(1, method.depth + 1):
                if state.converged is None or not state.converged.all():
                    state = method.step(operator, state, Layer(index, snr))
            found = power(state.channels["end_to_end"] - truth.channels["end_to_end"])
            errors[exponent] = float(found[..., truth.scored_steps].sum().nan_to_num(math.inf))
        return errors[exponent]

    best, stride = 0.0, _WIDEST
    with torch.no_grad(), unwarned():
        while stride >= _FINEST:
            near = (x for x in (best + stride, best - stride) if -10 <= x <= 14)
            better = next((x for x in near if error(x) < error(best) * (1 - 1e-3)), None)
            best, stride = (best, stride / 2) if better is None else (better, stride)
    return 2**best
