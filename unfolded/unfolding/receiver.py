"""Receivers, which give channels and symbols; and estimators, which give channels alone."""

from typing import Any, ClassVar

from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.unfolding.checks import checked_channel
from unfolded.unfolding.method import Method, absent
from unfolded.unfolding.states import ChannelEstimate, Estimate, State
from unfolded.unfolding.values import Layer


class Receiver(Method):
    """The base class of receivers, which estimate the channel and detect the data.

    A receiver is a PyTorch module. Call it with an `Observation` to get a list of `Estimate`s: one
    for its start, and one for each iteration.

    To write your own, subclass it and write `start` and, if it iterates, `step`. Keep each number
    that training may learn in a `Value` attribute. Ordinary parameters and submodules are trained
    too. For keys of your own, declare a nested `class Options(Receiver.Options)` with pydantic
    fields, and read them from `self.options`.

    Args:
        **options: The fields of its `Options`. Every receiver has `iterations`, the number of steps
            after the start.

    Attributes:
        default_iterations: The number of steps if `iterations` is not given. A subclass sets it.
        links: The classes of the links on which it runs. By default it runs on all.
        depth: The number of steps that this instance takes.

    Examples:
        >>> import unfolded
        >>> class PilotsOnly(unfolded.Receiver):
        ...     def start(self, operator, layer):
        ...         unknown = operator.no_symbols()
        ...         coefficients, _ = operator.estimate_channel(*unknown)
        ...         detected = operator.detect(operator.prior.response(coefficients), *unknown)
        ...         return unfolded.State(operator.channels(coefficients), *detected)
        >>> observation, truth = unfolded.make_link("multi_relay").draw(blocks=4, snr_db=20)
        >>> tuple(PilotsOnly()(observation)[-1].bits.shape)
        (4, 128, 2)
    """

    gives_symbols: ClassVar[bool] = True
    # Whether it is a reference, which is called as `receiver(observation, truth)`.
    needs_truth: bool = False
    # Whether it needs the channel's error in its loss, so that `bits` means `both`.
    learns_from_channel: bool = False

    def start(self, operator: Any, layer: Layer) -> Any:
        """Compute the first estimate, and return it as a `State`. Every subclass writes it.

        Args:
            operator: The link's `Operator` for this batch.
            layer: Layer 0. Call a `Value` with it to get that value.
        """
        raise NotImplementedError

    @absent
    def step(self, operator: Any, state: Any, layer: Layer) -> Any:
        """Compute one iteration, and return the new `State`. A subclass that iterates writes it.

        Args:
            operator: The link's `Operator` for this batch.
            state: The `State` that `start` or the previous step returned.
            layer: The current layer, from 1 to the depth.
        """
        raise NotImplementedError

    def forward(self, observation: Observation, depth: int | None = None) -> list[Any]:
        """Receive a batch, and return a list with an `Estimate` for each iteration.

        The list runs from the start to iteration `depth`, which is the receiver's own by default.
        Each decoder round adds one more estimate. The last element is the final result.
        """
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
    """The base class of channel estimators, which give a channel and no symbols.

    A subclass writes `start(operator, layer)` and, if it iterates, `step(operator, state, layer)`.
    Both return a `ChannelEstimate`. It declares its options and learnable values as a `Receiver`
    does.

    Calling an estimator with an `Observation` gives a `ChannelEstimate` for each iteration. On its
    own it is trained and scored by the NMSE. `chain` puts any detector behind it.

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
