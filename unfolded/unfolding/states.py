"""What layers hand to each other, and what receivers and their parts return.

Every tensor in these has one row for each block.
"""

from dataclasses import dataclass, field

from torch import Tensor

from unfolded.links.blocks import Channels


@dataclass(frozen=True)
class Estimate:
    """The result of one iteration.

    Attributes:
        channels: by name, in the shapes of `Truth.channels`.
        symbols: unbiased estimates before any decision, (blocks, symbols).
        variance: of their error, as the receiver sees it.
        llr: log P(1) - log P(0) for each bit, (blocks, symbols, bits a symbol).
        channel_variance: of the error of each entry of `end_to_end`, if the receiver gives it.
        conditions: what it worked out of each block, by name, each (blocks,).
    """

    channels: Channels
    symbols: Tensor
    variance: Tensor
    llr: Tensor
    channel_variance: Tensor | None = None
    conditions: dict[str, Tensor] = field(default_factory=dict)

    @property
    def bits(self) -> Tensor:
        """The decisions, in the shape of `llr`."""
        return self.llr > 0


@dataclass(frozen=True)
class State:
    """What one layer hands to the next. Subclass it to carry more tensors, blocks first.

    Blocks marked `converged` (blocks,) keep their result and cost no more time.

    Attributes:
        channels: by name, in the shapes of the link's own. `operator.channels` makes them.
        symbols: unbiased estimates, (blocks, symbols).
        variance: of their error, (blocks, symbols).
        channel_variance: of the error of each entry of `end_to_end`.
        conditions: anything else to report, by name, each (blocks,).
    """

    channels: Channels
    symbols: Tensor
    variance: Tensor
    converged: Tensor | None = field(default=None, kw_only=True)
    channel_variance: Tensor | None = field(default=None, kw_only=True)
    conditions: dict[str, Tensor] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class ChannelEstimate:
    """What an `Estimator` returns. Subclass it to hand more tensors to the next layer.

    Attributes:
        channels: by name, in the shapes of the link's own. `operator.channels` makes them from
            coefficients, and `operator.channels_of` from a response.
        channel_variance: of the error of each entry of `end_to_end`, or anything that broadcasts
            to it. Without it, a detector takes the estimate as exact.
        response_variance: the same for each entry of the response, as `prior.error_power` gives
            it. On the relay links it tells a detector more than `channel_variance` can.
        conditions: anything else to report, each (blocks,). A `frequency_offset` or
            `timing_offset` among them is removed from the samples before detection.
        converged: (blocks,), marks the blocks that need no more layers.
    """

    channels: Channels
    channel_variance: Tensor | None = field(default=None, kw_only=True)
    response_variance: Tensor | None = field(default=None, kw_only=True)
    conditions: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    converged: Tensor | None = field(default=None, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class SymbolEstimate:
    """What a `Detector` returns: `symbols` with their `variance`, or `llr`, or all three.

    Subclass it to hand more tensors to the next layer.

    Attributes:
        symbols: unbiased estimates before any decision, (blocks, symbols).
        variance: of their error, or anything that broadcasts to it.
        llr: log P(1) - log P(0) for each bit, (blocks, symbols, bits a symbol).
        converged: (blocks,), marks the blocks that need no more layers.
    """

    symbols: Tensor | None = None
    variance: Tensor | None = None
    llr: Tensor | None = None
    converged: Tensor | None = None


@dataclass(frozen=True)
class Csi:
    """The channel state information that a `Detector` is given.

    Attributes:
        channels: the estimator's, by name.
        response: the same in the form that `operator.apply` and `operator.adjoint` take.
        variance: of the error of each entry of `response`. It is 0 if none was stated.
        noise: the power (blocks, OFDM symbols, tones) of the noise and of what that error adds.
    """

    channels: Channels
    response: Tensor
    variance: Tensor
    noise: Tensor


# One iteration's result. That of an estimator has no symbols.
Reported = Estimate | ChannelEstimate
