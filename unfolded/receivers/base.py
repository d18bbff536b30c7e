"""A receiver is a start and a step. One loop iterates them, classically or unfolded."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded.dsp.tensors import rows_where
from unfolded.errors import InputError, unknown
from unfolded.formats.weights import MAX_DEPTH
from unfolded.links.base import Link
from unfolded.links.blocks import Channels, Observation, Truth, detached, take
from unfolded.links.design import Design
from unfolded.links.impairments import window
from unfolded.links.offsets import (
    turn_channels,
    turn_samples,
)
from unfolded.links.operator import Operator
from unfolded.priors.given import ChannelPrior
from unfolded.receivers.gradients import Backward
from unfolded.receivers.own_layers import call_converted, in_other_precision
from unfolded.receivers.values import Layer, Learnable, Value
from unfolded.settings import Settings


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
class Origin:
    """Where a receiver's weights came from.

    Attributes:
        link: the name of the link that they were trained for; empty if that is not known.
        recipe: the same for weights whose training differed only in its seed.
        digest: tells these weights from all others.
        state: the receiver's `fingerprint` while it holds these weights.
        record: the `link_settings` and the `training` of their file.
        design: the transmitter that they were trained with, if not the paper's.
    """

    source: str = field(repr=False)
    link: str
    recipe: str
    digest: str
    state: str = field(default="", repr=False)
    record: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    design: Design | None = field(default=None, repr=False, compare=False)


class ReceiverOptions(Settings):
    prefix: ClassVar[str] = "receiver."

    iterations: Annotated[int, Field(ge=0, le=MAX_DEPTH)] | None = None


class Receiver(nn.Module):
    """Call it with an observation to get an `Estimate` for the start and for each iteration.

    Subclasses write `start` and `step` against the link's `Operator`, and hold whatever
    unfolding may learn as `Value` attributes.

    Args:
        options: the fields of its `Options`. `iterations` counts the steps after the start.
    """

    name: ClassVar[str]
    # The links that it serves, by class.
    links: ClassVar[tuple[type[Link], ...]] = (Link,)
    Options: ClassVar[type[ReceiverOptions]] = ReceiverOptions
    # Steps after the start: by default, and once unfolded if that differs.
    default_iterations: ClassVar[int] = 0
    default_layers: ClassVar[int | None] = None
    trainable: ClassVar[bool] = True
    # Whether it needs the channel's error in its loss, so that `bits` means `both`.
    learns_from_channel: bool = False
    # Whether it works with `link.design`. By default it does if it serves every link, since it
    # then knows the transmitter only through the operator.
    takes_designs: ClassVar[bool | None] = None
    # Whether its gradients reach the transmitter, as `trainer.design` needs.
    teaches_designs: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = f"{cls.__module__}.{cls.__qualname__}"

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options = self.Options(**options)
        asked = self.options.iterations
        if asked and not self.has_step:
            raise InputError(f"receiver.iterations={asked}: {self.name} does not iterate")
        self.depth = self.default_iterations if asked is None else asked
        self.is_unfolded = self.is_shared = False
        self.origin: Origin | None = None
        # Divides the reported variance. It calibrates the LLRs and changes no decision.
        self.confidence = Value(1.0)

    def start(self, operator: Any, layer: Layer) -> State:
        """The first estimate, from the link's `Operator` for this batch."""
        raise NotImplementedError

    def step(self, operator: Any, state: Any, layer: Layer) -> State:
        """One iteration, from the `state` that the last one returned."""
        raise NotImplementedError

    def check(self, link: Link) -> None:
        """Raise `InputError` if this receiver cannot work on `link`."""
        if not isinstance(link, self.links):
            served = ", ".join(served.name for served in self.links)
            raise InputError(f"receiver={self.name} serves link={served}, not {link.name}")
        takes_designs = Link in self.links if self.takes_designs is None else self.takes_designs
        if link.is_designed and not takes_designs:
            raise InputError(
                f"receiver={self.name} relies on the paper's pilots and powers, so it cannot work "
                "with link.design or trainer.design. Use receiver=soft."
            )
        if self.origin and self.origin.link not in ("", link.name):
            raise InputError(
                f"{self.origin.source}: trained for link={self.origin.link}, not {link.name}"
            )

    def channel_prior(self, link: Link) -> ChannelPrior | None:
        """What this receiver believes of the channel, if not the link's own statistics."""
        return None

    def depth_on(self, link: Link) -> int:
        """The steps that it takes by default on this link."""
        return self.depth

    def learnables_on(self, link: Link) -> list[str]:
        """Those that are in use on this link."""
        return list(self.learnables)

    @property
    def learnables_in_use(self) -> list[str]:
        """The same, as far as it can be told without a link."""
        return list(self.learnables)

    def needs_noise_level(self, link: Link) -> bool:
        """If not, `detect` asks for no `noise_variance` and takes samples at any scale."""
        return True

    @property
    def has_step(self) -> bool:
        return type(self).step is not Receiver.step

    @property
    def learnables(self) -> dict[str, Learnable]:
        found = {name: part for name, part in self.named_modules() if isinstance(part, Learnable)}
        return found if self.trainable else {}

    def unfold(self, learn: Iterable[str] | None = None, shared: bool = False) -> Self:
        """Make the values named in `learn` (default: all) parameters, for each layer or `shared`.

        Other values stay as they are: at the paper's settings, or frozen if already learned.
        """
        if not self.trainable:
            raise InputError(f"receiver={self.name} has nothing to learn")
        names = list(self.learnables if learn is None else learn)
        for name in names:
            if name not in self.learnables:
                raise unknown(f"value of {self.name} to learn", name, self.learnables)
        if not self.is_unfolded:
            if self.options.iterations is None and self.default_layers is not None:
                self.depth = self.default_layers
            self.is_unfolded, self.is_shared = True, shared
        for name, part in self.learnables.items():
            if name in names and not part.is_unfolded:
                part.unfold(self.depth, self.is_shared)
            part.requires_grad_(name in names)
        return self

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Ordinary layers follow the observation's precision, as `Value`s do."""
        given = next(iter(arguments), keywords.get("observation"))
        if isinstance(given, Observation):
            dtype = given.samples.dtype
            if stored := in_other_precision(self, dtype):
                # The converted weights last only for this call, so nothing can be run again.
                with replace(Backward.in_force(), recompute=False).applied():
                    return call_converted(self, stored, dtype, arguments, keywords)
        return super().__call__(*arguments, **keywords)

    def forward(self, observation: Observation, depth: int | None = None) -> list[Estimate]:
        """Estimates for iterations 0 to `depth`, which is the receiver's own by default."""
        link = observation.link
        depth = self.depth_on(link) if depth is None else depth
        self.check(link)
        snr, operator = place_in_range(observation), self._bind(observation)
        state = self.start(operator, Layer(0, snr))
        estimates = [self._report(link, state, Layer(0, snr))]
        rows: Tensor | None = None
        for index in range(1, depth + 1):
            if state.converged is not None:
                busy = rows_where(~state.converged)
                if len(busy) == 0:
                    break
                if len(busy) < len(snr):
                    rows = busy if rows is None else rows[busy]
                    state, snr = take(state, busy), snr[busy]
                    operator = self._bind(take(observation, rows))
            if Backward.in_force().stops_before(index, depth):
                state = detached(state)
            state, estimate = self._advance(operator, state, Layer(index, snr))
            estimates.append(estimate if rows is None else _merge(estimates[-1], rows, estimate))
        return estimates + estimates[-1:] * (depth + 1 - len(estimates))

    def _advance(
        self, operator: Operator[Any], state: State, layer: Layer
    ) -> tuple[State, Estimate]:
        def run(bound: Operator[Any]) -> tuple[State, Estimate]:
            new = self.step(bound, state, layer)
            return new, self._report(bound.link, new, layer)

        if (
            Backward.in_force().recompute
        ):  # with a fresh operator, whose cached parts are as yet unmade
            return checkpoint(lambda: run(self._bind(operator.observation)), use_reentrant=False)
        return run(operator)

    def _bind(self, observation: Observation, *tolerance: float) -> Operator[Any]:
        """The link's operator, with this receiver's prior."""
        operator = observation.link.operator(observation, *tolerance)
        if (prior := self.channel_prior(observation.link)) is not None:
            operator.prior = prior
        return operator

    def _report(self, link: Link, state: State, layer: Layer) -> Estimate:
        variance = state.variance / self.confidence(layer)
        llr = link.constellation.llr(state.symbols, variance)
        return Estimate(
            state.channels, state.symbols, variance, llr, state.channel_variance, state.conditions
        )


class Oracle(Receiver):
    """A reference that is given the truth: call it as `oracle(observation, truth)`."""

    trainable = False

    def reveal(self, observation: Observation, truth: Truth) -> State:
        raise NotImplementedError

    def forward(self, observation: Observation, truth: Truth) -> list[Estimate]:  # type: ignore[override]
        self.check(observation.link)
        layer = Layer(0, observation.noise_variance[:, None])
        link, offsets = observation.link, truth.offsets
        if offsets is None:
            return [self._report(link, self.reveal(observation, truth), layer)]
        samples = turn_samples(link, observation.samples, -offsets.frequency)
        truth = replace(truth, channels=turn_channels(link, truth.channels, -offsets.frequency))
        if not link.paths()[1]:  # else the channel moves with the window, and `reveal` must know
            samples, truth = (
                window(samples, offsets.timing, link.grid[1]),
                replace(truth, offsets=None),
            )
        state = self.reveal(replace(observation, samples=samples), truth)
        state = replace(state, channels=turn_channels(link, state.channels, offsets.frequency))
        return [self._report(link, state, layer)]


def place_in_range(observation: Observation) -> Tensor:
    """`Layer.snr`."""
    link, (low, high) = observation.link, observation.link.snr_range_db
    own_db = link.snr_db(observation.noise_variance) + link.snr_offset_db
    return ((2 * own_db - low - high) / (high - low))[:, None].clamp(-1, 1)


def _merge(whole: Estimate, rows: Tensor, part: Estimate) -> Estimate:
    def put(old: Tensor, new: Tensor) -> Tensor:
        return old.index_copy(0, rows, new)

    variances: Any = whole.channel_variance, part.channel_variance
    return Estimate(
        {name: put(whole.channels[name], taps) for name, taps in part.channels.items()},
        put(whole.symbols, part.symbols),
        put(whole.variance, part.variance),
        put(whole.llr, part.llr),
        None if any(each is None for each in variances) else put(*variances),
        {name: put(whole.conditions[name], found) for name, found in part.conditions.items()},
    )


def mix(new: Tensor, old: Tensor, damping: Tensor) -> Tensor:
    """`new`, with the share `damping` of `old` kept."""
    return torch.addcmul(new, old - new, damping.to(new.dtype))
