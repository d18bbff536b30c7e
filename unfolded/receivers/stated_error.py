"""The variance of a channel's error, from that of its coefficients on any single-antenna link."""

import copy
from typing import Any

from torch import Tensor

from unfolded.dsp.tensors import constant, power
from unfolded.links.operator import Operator
from unfolded.priors.prior import Prior
from unfolded.priors.taps import TapBasis


def channel_variance(operator: Operator[Any], basis: TapBasis, variance: Tensor) -> Tensor:
    """The variance of each entry of `end_to_end`, for independent coefficients of `variance`.

    Only the link knows how its channels follow from the taps. So it is handed standard
    deviations in their place, which it selects and scales alike. Where it adds paths, the result
    is an upper bound.
    """
    operator = copy.copy(operator)
    operator.prior = Prior(_Deviations(basis))
    return power(operator.channels(variance.sqrt() + 0j)["end_to_end"])


class _Deviations(TapBasis):
    """A basis whose maps take the coefficients' standard deviations to those of the results."""

    def __init__(self, basis: TapBasis) -> None:
        vars(self).update(vars(basis))

    def taps(self, coefficients: Tensor) -> Tensor:
        scaled = power(self._scaled(coefficients))
        by_delay = scaled.new_zeros(*scaled.shape[:2], self.span, scaled.shape[3])
        by_delay = by_delay.index_copy(2, constant(self.delays, scaled), scaled)
        return (by_delay @ power(constant(self._time, scaled))).sqrt() + 0j

    def response(self, coefficients: Tensor) -> Tensor:
        by_function = power(self._scaled(coefficients)).sum(2)
        by_step = (by_function[:, :, None] * power(constant(self.mixing, coefficients))).sum(3)
        return (
            (by_step.sqrt() + 0j)
            .unflatten(2, self.layout)[..., None]
            .expand(-1, -1, -1, -1, self.tones)
        )
