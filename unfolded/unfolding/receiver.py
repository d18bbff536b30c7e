"""Receivers, which give channels and symbols; and estimators, which give channels alone."""

from typing import Any, ClassVar

from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.unfolding.checks import checked_channel
from unfolded.unfolding.method import Method, absent
from unfolded.unfolding.states import ChannelEstimate, Estimate, State
from unfolded.unfolding.values import Layer


class Receiver(Method):
    """Call it with an observation to get an `Estimate` for the start and for each iteration.

    Subclasses write `start` and `step` against the link's `Operator`, and hold whatever
    unfolding may learn as `Value` attributes.

    Args:
        options: the fields of its `Options`. `iterations` counts the steps after the start.
    """

    gives_symbols: ClassVar[bool] = True
    # Whether it is a reference, which is called as `receiver(observation, truth)`.
    needs_truth: bool = False
    # Whether it needs the channel's error in its loss, so that `bits` means `both`.
    learns_from_channel: bool = False

    def start(self, operator: Any, layer: Layer) -> Any:
        """The first `State`, from the link's `Operator` for this batch."""
        raise NotImplementedError

    @absent
    def step(self, operator: Any, state: Any, layer: Layer) -> Any:
        """One iteration, from the `state` that the last one returned."""
        raise NotImplementedError

    def forward(self, observation: Observation, depth: int | None = None) -> list[Any]:
        """Estimates for iterations 0 to `depth`, which is the receiver's own by default."""
        return self._iterate(observation, depth)

    def _report(self, link: Link, state: State, layer: Layer) -> Estimate | ChannelEstimate:
        if not self.gives_symbols:
            return checked_channel(self, state, link, len(layer.snr))
        variance = state.variance / self.confidence(layer)
        llr = link.constellation.llr(state.symbols, variance)
        return Estimate(
            state.channels, state.symbols, variance, llr, state.channel_variance, state.conditions
        )


class Estimator(Receiver):
    """A channel estimator. Alone it is scored by NMSE; `chain` puts any detector behind it.

    Subclasses write `start(operator, layer)` and, if they iterate, `step(operator, state, layer)`.
    Each returns a `ChannelEstimate`, and so does a call, for each iteration.

    Examples:
        >>> import unfolded
        >>> class FromPilots(unfolded.Estimator):
        ...     def start(self, operator, layer):
        ...         coefficients, _ = operator.estimate_channel(*operator.no_symbols())
        ...         return unfolded.ChannelEstimate(operator.channels(coefficients))
        >>> observation, truth = unfolded.make_link("multi_relay").draw(blocks=4, snr_db=20)
        >>> list(unfolded.score(FromPilots()(observation)[-1], truth))
        ['nmse_db']
    """

    part_kind = "estimator"
    gives_symbols = False

    def learnables_on(self, link: Link | None) -> list[str]:
        return [name for name in self.learnables if self.gives_symbols or name != "confidence"]


def run(
    receiver: Receiver, observation: Observation, truth: Truth | None, depth: int | None = None
) -> list[Any]:
    """Call any receiver. This is the one place where the truth reaches one, if it needs it."""
    arguments = (truth,) if receiver.needs_truth else ()
    return receiver(observation, *arguments, *(() if depth is None else (depth,)))
