"""What layers hand to each other, and what receivers and their parts return.

Every tensor in these has one row for each block.
"""

from dataclasses import dataclass, field

from torch import Tensor

from unfolded.links.blocks import Channels


@dataclass(frozen=True)
class Estimate:
    """What a receiver has found after one iteration: the channels, the symbols and the LLRs.

    Attributes:
        channels: The estimated channels by name, in the shapes of `Truth.channels`.
        symbols: Unbiased estimates of the data symbols before any decision, of shape
            (blocks, symbols).
        variance: The variance of the error of `symbols`, as the receiver judges it.
        llr: The log-likelihood ratio log P(1) - log P(0) of each bit, of shape
            (blocks, symbols, bits per symbol).
        channel_variance: The variance of the error of each entry of the channel `end_to_end`, or
            None if the receiver does not state it.
        conditions: What else the receiver has worked out, such as "noise_variance", by name. Each
            tensor has the shape (blocks,).
    """

    channels: Channels
    symbols: Tensor
    variance: Tensor
    llr: Tensor
    channel_variance: Tensor | None = None
    conditions: dict[str, Tensor] = field(default_factory=dict)

    @property
    def bits(self) -> Tensor:
        """The hard decisions, True for a 1, of shape (blocks, symbols, bits per symbol)."""
        return self.llr > 0


@dataclass(frozen=True)
class State:
    """What a receiver's `start` or `step` returns, and what the next step is given.

    The loop computes the LLRs from `symbols` and `variance`. To carry more tensors from step to
    step, subclass it as a frozen dataclass. The first axis of every tensor must count the blocks.

    Attributes:
        channels: The estimated channels by name, in the shapes of `Truth.channels`.
            `operator.channels` makes them from coefficients.
        symbols: Unbiased estimates of the data symbols, of shape (blocks, symbols).
        variance: The variance of the error of `symbols`, of shape (blocks, symbols).
        converged: Optional flags of shape (blocks,). A block that is marked keeps its result, and
            takes no part in later steps.
        channel_variance: Optionally, the variance of the error of each entry of the channel
            `end_to_end`.
        conditions: Anything else to report, by name. Each tensor has the shape (blocks,).
    """

    channels: Channels
    symbols: Tensor
    variance: Tensor
    converged: Tensor | None = field(default=None, kw_only=True)
    channel_variance: Tensor | None = field(default=None, kw_only=True)
    conditions: dict[str, Tensor] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class ChannelEstimate:
    """What an `Estimator` returns: a channel and, optionally, the variance of its error.

    To carry more tensors from step to step, subclass it as a frozen dataclass. The first axis of
    every tensor must count the blocks.

    Attributes:
        channels: The estimated channels by name, in the shapes of `Truth.channels`.
            `operator.channels` makes them from coefficients, and `operator.channels_of` from a
            response.
        channel_variance: The variance of the error of each entry of the channel `end_to_end`, in
            any shape that broadcasts to it. If no variance is stated, a detector takes the estimate
            as exact.
        response_variance: The variance of the error of each entry of the response, as
            `operator.prior.error_power` gives it. On the relay links it tells a detector more than
            `channel_variance` can.
        conditions: Anything else to report, by name, each of shape (blocks,). A "frequency_offset"
            in subcarrier spacings or a "timing_offset" in samples is removed from the samples
            before detection.
        converged: Optional flags of shape (blocks,), which mark the blocks that need no more steps.
    """

    channels: Channels
    channel_variance: Tensor | None = field(default=None, kw_only=True)
    response_variance: Tensor | None = field(default=None, kw_only=True)
    conditions: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    converged: Tensor | None = field(default=None, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class SymbolEstimate:
    """What a `Detector` returns: `symbols` with their `variance`, or `llr`, or all three.

    Whichever is missing is computed from the others. To carry more tensors from step to step,
    subclass it as a frozen dataclass. The first axis of every tensor must count the blocks.

    Attributes:
        symbols: Unbiased estimates of the data symbols before any decision, of shape
            (blocks, symbols).
        variance: The variance of the error of `symbols`, in any shape that broadcasts to theirs.
        llr: The log-likelihood ratio log P(1) - log P(0) of each bit, of shape
            (blocks, symbols, bits per symbol).
        converged: Optional flags of shape (blocks,), which mark the blocks that need no more steps.
    """

    symbols: Tensor | None = None
    variance: Tensor | None = None
    llr: Tensor | None = None
    converged: Tensor | None = None


@dataclass(frozen=True)
class Csi:
    """The channel state information that a `Detector` is given: an estimate and its error.

    Attributes:
        channels: The estimator's channels by name, in the shapes of `Truth.channels`.
        response: The same channel in the form that `operator.apply`, `operator.adjoint` and
            `operator.detect` take, of shape (blocks, paths, branches, OFDM symbols or 1, tones).
        variance: The variance of the error of each entry of `response`, in the same shape. It is 0
            if the estimator states no error.
        noise: The power of the noise on each tone plus the disturbance that the channel's error
            causes there, of shape (blocks, OFDM symbols, tones). With several antennas, the second
            axis counts each antenna's OFDM symbols in turn.
    """

    channels: Channels
    response: Tensor
    variance: Tensor
    noise: Tensor


# One iteration's result. That of an estimator has no symbols.
Reported = Estimate | ChannelEstimate
