"""Decoder rounds: a channel decoder's knowledge of the bits goes back into a method's steps."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from unfolded.dsp.coding import Code
from unfolded.links.operator import Operator
from unfolded.settings import added
from unfolded.unfolding.options import ReceiverOptions
from unfolded.unfolding.states import Estimate, State, SymbolEstimate

# Belief propagation on short cycles overstates what it knows, so its LLRs are clipped.
_LARGEST_PRIOR = 10.0
# The prior of a decoded bit, which no sample outweighs.
_CERTAIN = 1e3


class RoundsOptions(ReceiverOptions):
    """The options of a method whose steps read `operator.bit_priors`."""

    free_keys: ClassVar[tuple[str, ...]] = (*ReceiverOptions.free_keys, "decoder_rounds")

    decoder_rounds: Annotated[int, Field(ge=0, le=64)] = added(0)

    def __repr_name__(self) -> str:
        # Saved progress is found by this text, in which these options have their base's name.
        return (ReceiverOptions if type(self) is RoundsOptions else type(self)).__name__


@dataclass(frozen=True)
class Feedback:
    """What the decoder has found so far. Each tensor is (blocks, symbols, bits a symbol).

    Attributes:
        priors: its extrinsic LLRs.
        is_known: marks the bits of the words whose parity checks have held.
        llr: the detector's LLRs that it decoded.
    """

    priors: Tensor
    is_known: Tensor
    llr: Tensor

    @classmethod
    def before_decoding(cls, llr: Tensor) -> Self:
        return cls(torch.zeros_like(llr), torch.zeros_like(llr, dtype=torch.bool), llr)

    def after_decoding(self, code: Code, llr: Tensor) -> Self:
        """Decode the words of `llr` that are not known yet."""
        extrinsic, is_decoded = code.extrinsic(llr, skip=self.is_known)
        clipped = extrinsic.clamp(-_LARGEST_PRIOR, _LARGEST_PRIOR)
        priors = torch.where(is_decoded, extrinsic.sign() * _CERTAIN, clipped)
        priors = torch.where(self.is_known, self.priors, priors)
        return type(self)(priors, self.is_known | is_decoded, llr)

    def is_unchanged(self, before: Self) -> Tensor:
        """Marks the blocks (blocks,) of which the decoder has nothing new to say."""
        return (self.priors == before.priors).flatten(1).all(1)

    def keeping_known_words(self, result: Estimate) -> Estimate:
        """A known word keeps the LLRs that it was decoded from, so that it decodes again."""
        return replace(result, llr=torch.where(self.is_known, self.llr, result.llr))


def with_extrinsic_llr(
    result: Estimate, state: State | SymbolEstimate, operator: Operator[Any]
) -> Estimate:
    """Give each bit its LLR under the priors of the other bits of its symbol.

    A detector that returns LLRs of its own has done so itself.
    """
    if operator.bit_priors is None or (isinstance(state, SymbolEstimate) and state.llr is not None):
        return result
    points = operator.link.constellation
    return replace(
        result, llr=points.extrinsic(result.symbols, result.variance, operator.bit_priors)
    )
