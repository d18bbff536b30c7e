"""A method is a start and a step. One loop iterates them, classically or unfolded."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded.dsp.tensors import rows_where
from unfolded.errors import InputError, unknown
from unfolded.formats.weights import MAX_DEPTH
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, combine, detached, take
from unfolded.links.coding import snr_offset_db
from unfolded.links.design import Design
from unfolded.links.operator import Operator
from unfolded.priors.prior import Prior
from unfolded.unfolding.gradients import Backward
from unfolded.unfolding.options import ReceiverOptions as ReceiverOptions
from unfolded.unfolding.origin import Origin
from unfolded.unfolding.own_layers import call_converted, in_other_precision
from unfolded.unfolding.rounds import Feedback, RoundsOptions, with_extrinsic_llr
from unfolded.unfolding.values import Layer, Learnable, Value

# A decoder round takes as many steps as the method does before it, up to this many.
_STEPS_A_ROUND = 4


class Method(nn.Module):
    """What receivers, estimators and detectors share: options, learned values and the loop.

    Args:
        options: the fields of its `Options`. `iterations` counts the steps after the start.
    """

    name: str
    # What messages and weights files call it.
    part_kind: ClassVar[str] = "receiver"
    # The links that it serves, by class.
    links: ClassVar[tuple[type[Link], ...]] = (Link,)
    Options: ClassVar[type[ReceiverOptions]] = ReceiverOptions
    # Steps after the start: by default, and once unfolded if that differs.
    default_iterations: ClassVar[int] = 0
    default_layers: ClassVar[int | None] = None
    trainable: ClassVar[bool] = True
    # Whether it works with `link.design`. By default it does if it serves every link, since it
    # then knows the transmitter only through the operator.
    takes_designs: ClassVar[bool | None] = None
    # Whether its gradients reach the transmitter, as `trainer.design` needs.
    teaches_designs: bool = True
    is_unfolded = is_shared = False
    origin: Origin | None = None
    # Subclasses give them their arguments.
    start: Any
    step: Any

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
        # Divides the reported variance. It calibrates the LLRs and changes no decision.
        self.confidence = Value(1.0)

    def check(self, link: Link) -> None:
        """Raise `InputError` if this method cannot work on `link`."""
        if not isinstance(link, self.links):
            served = ", ".join(served.name for served in self.links)
            raise InputError(f"{self.part_kind}={self.name} serves link={served}, not {link.name}")
        self._check_bits(link)
        takes_designs = Link in self.links if self.takes_designs is None else self.takes_designs
        if link.is_designed and not takes_designs:
            raise InputError(
                f"{self.part_kind}={self.name} relies on the paper's pilots and powers, so it "
                "cannot work with link.design, trainer.design or relays on less power. "
                "Use receiver=soft."
            )
        if self.origin and self.origin.link not in ("", link.name):
            raise InputError(
                f"{self.origin.source}: trained for link={self.origin.link}, not {link.name}"
            )
        if self._rounds and link.channel_code is None:
            raise InputError(
                f"receiver.decoder_rounds={self._rounds} needs a code to decode: set link.code_rate"
            )

    def _check_bits(self, link: Link) -> None:
        if not link.symbol_count and self.part_kind != "estimator":
            raise InputError(
                f"link={link.name} has no bits, so the {self.part_kind} {self.name} cannot run on "
                "it. Use an estimator alone: ista, fista, amp, vamp, sbl or omp."
            )

    def channel_prior(self, link: Link) -> Prior[Any] | None:
        """What this method believes of the channel, if not the link's own statistics."""
        return None

    def depth_on(self, link: Link) -> int:
        """The number of steps that it takes by default on this link."""
        return self.depth

    def learnables_on(self, link: Link | None) -> list[str]:
        """The names of the learnable values that are in use on `link`, or without it on any."""
        return list(self.learnables)

    def needs_noise_level(self, link: Link) -> bool:
        """Whether `detect` must be given a `noise_variance`, and samples at the link's scale."""
        return True

    @property
    def _rounds(self) -> int:
        # A user's own method may have a key of this name for its own use.
        return self.options.decoder_rounds if isinstance(self.options, RoundsOptions) else 0

    @property
    def has_step(self) -> bool:
        return not hasattr(self.step, "is_absent")

    @property
    def learnables(self) -> dict[str, Learnable]:
        found = {name: part for name, part in self.named_modules() if isinstance(part, Learnable)}
        return found if self.trainable else {}

    def unfold(self, learn: Iterable[str] | None = None, shared: bool = False) -> Self:
        """Make the values named in `learn` (default: all) parameters, for each layer or `shared`.

        Other values stay as they are: at the paper's settings, or frozen if already learned.
        """
        if not self.trainable:
            raise InputError(f"{self.part_kind}={self.name} has nothing to learn")
        names = list(self.learnables if learn is None else learn)
        for name in names:
            if name not in self.learnables:
                raise unknown(f"value of {self.name} to learn", name, self.learnables)
        if not self.is_unfolded:
            if self.options.iterations is None and self.default_layers is not None:
                self.depth = self.default_layers
            if self.depth > MAX_DEPTH:
                raise InputError(f"receiver.iterations={self.depth}: at most {MAX_DEPTH} unfold")
            self.is_unfolded, self.is_shared = True, shared
        for name, part in self.learnables.items():
            if name in names and not part.is_unfolded:
                part.unfold(self.depth, self.is_shared)
            part.requires_grad_(name in names)
        return self

    def unfold_on(self, link: Link | None, learn: Iterable[str] | None, shared: bool) -> None:
        """`unfold`, at the depth and with the values that `link` calls for."""
        if link is not None:
            self.depth = self.depth_on(link)
        self.unfold(learn or self.learnables_on(link), shared)
        if link is not None:
            self.size_for(link)

    def size_for(self, link: Link) -> None:
        """Give their shape to the learned arrays whose shape follows from the link."""
        for part in self.learnables.values():
            part.size_for(link)

    def keep_gradients(self, layers: range) -> None:
        """Zero the gradients of the learnable values in every layer but these."""
        for part in self.learnables.values():
            part.keep_gradients(layers)

    def named_parts(self) -> dict[str, "Method"]:
        """The methods that hold weights of their own, by role. A whole one has the empty role."""
        return {"": self}

    @property
    def is_learning(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    @property
    def trained_design(self) -> Design | None:
        """The transmitter that its weights were trained with, if that is not the paper's."""
        origins = (part.origin for part in self.named_parts().values())
        return next((origin.design for origin in origins if origin and origin.design), None)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Ordinary layers follow the observation's precision, as `Value`s do.

        Under `torch.compile` it runs as it is. The compiler makes no code for complex tensors,
        and fails on the tables that NumPy prepares. A submodule may be compiled on its own.
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.__call__)(*arguments, **keywords)
        given = next(iter(arguments), keywords.get("observation"))
        if isinstance(given, Observation):
            dtype = given.samples.dtype
            if stored := in_other_precision(self, dtype):
                # The converted weights last only for this call, so nothing can be run again.
                once = replace(Backward.in_force(), recompute=False)
                with once.applied() if Backward.is_training() else nullcontext():
                    return call_converted(self, stored, dtype, arguments, keywords)
        return super().__call__(*arguments, **keywords)

    def compile(self, *arguments: Any, **keywords: Any) -> None:
        """Leave it as it is, as a call under `torch.compile` does."""

    def _iterate(self, observation: Observation, depth: int | None, *given: Any) -> list[Any]:
        """The results of iterations 0 to `depth`, and then one for each decoder round.

        `start` and `step` also get what is `given`.
        """
        return self._unroll(observation, depth, given, keeps_state=False)[0]

    def _unroll(
        self, observation: Observation, depth: int | None, given: Sequence[Any], keeps_state: bool
    ) -> tuple[list[Any], Any]:
        """The results of `_iterate` and, if it `keeps_state`, the state that each block ends in."""
        link = observation.link
        depth = self.depth_on(link) if depth is None else depth
        self.check(link)
        # No gradient passes through the decoder, so a training step has no use for it.
        rounds = 0 if Backward.is_training() else self._rounds
        layer, operator = Layer(0, place_in_range(observation)), self._bind(observation)
        # It is popped when handed on, so that its memory is free after the first step.
        started = [self.start(operator, *given, layer)]
        first, indices = self._report(link, started[0], layer), range(1, depth + 1)
        results, state = self._steps(
            operator, given, started.pop(), first, indices, keeps_state or rounds > 0
        )
        feedback = Feedback.before_decoding(results[-1].llr) if rounds else None
        for _ in range(rounds):
            assert feedback is not None and link.channel_code is not None
            before, feedback = feedback, feedback.after_decoding(link.channel_code, results[-1].llr)
            if state.converged is not None:
                state = replace(state, converged=feedback.is_unchanged(before))
            operator.bit_priors = feedback.priors
            indices = range(indices.stop, indices.stop + min(max(depth, 1), _STEPS_A_ROUND))
            found, state = self._steps(operator, given, state, results[-1], indices, True)
            results.append(feedback.keeping_known_words(found[-1]))
        return results, state

    def _steps(
        self,
        operator: Operator[Any],
        given: Sequence[Any],
        state: Any,
        result: Any,
        indices: range,
        keeps_state: bool,
    ) -> tuple[list[Any], Any]:
        """`result`, and those of the steps `indices` after it. Blocks that converge drop out."""
        results, snr, whole = [result], place_in_range(operator.observation), None
        rows: Tensor | None = None
        for index in indices:
            if state.converged is not None:
                busy = rows_where(~state.converged)
                if len(busy) == 0:
                    break
                if len(busy) < len(snr):
                    whole = _merge(whole, rows, state) if keeps_state else None
                    rows = busy if rows is None else rows[busy]
                    state, snr, *given = (take(each, busy) for each in (state, snr, *given))
                    operator = self._rebind(operator, busy)
            if Backward.in_force().stops_before(index, indices[-1]):
                state = detached(state)
            state, result = self._advance(operator, Layer(index, snr), *given, state)
            results.append(_merge(results[-1], rows, result))
        results += results[-1:] * (len(indices) + 1 - len(results))
        return results, _merge(whole, rows, state) if keeps_state else None

    def _advance(self, operator: Operator[Any], layer: Layer, *inputs: Any) -> tuple[Any, Any]:
        def run(bound: Operator[Any]) -> tuple[Any, Any]:
            state = self.step(bound, *inputs, layer)
            return state, with_extrinsic_llr(self._report(bound.link, state, layer), state, bound)

        if not Backward.in_force().recompute:
            return run(operator)
        # With a fresh operator, whose cached parts are as yet unmade.
        return checkpoint(lambda: run(self._bind(operator.observation)), use_reentrant=False)

    def _rebind(self, operator: Operator[Any], rows: Tensor) -> Operator[Any]:
        """The operator of some of the blocks, with their `bit_priors`."""
        fewer = self._bind(take(operator.observation, rows))
        fewer.bit_priors = take(operator.bit_priors, rows)
        return fewer

    def _bind(self, observation: Observation, *tolerance: float) -> Operator[Any]:
        """The link's operator, with this method's prior."""
        operator = observation.link.operator(observation, *tolerance)
        if (prior := self.channel_prior(observation.link)) is not None:
            operator.prior = prior
        return operator

    def _report(self, link: Link, state: Any, layer: Layer) -> Any:
        """An iteration's result, from the state that it ended in."""
        raise NotImplementedError


def absent(method: Any) -> Any:
    """Marks a base class's `step`, which only documents what a subclass may write."""
    method.is_absent = True
    return method


def place_in_range(observation: Observation) -> Tensor:
    """Where each block lies in the link's SNR range, from -1 to 1, as `Layer.snr` holds it."""
    link, (low, high) = observation.link, observation.link.snr_range_db
    own_db = link.snr_db(observation.noise_variance) + snr_offset_db(link)
    return ((2 * own_db - low - high) / (high - low))[:, None].clamp(-1, 1)


def _merge(whole: Any, rows: Tensor | None, part: Any) -> Any:
    """The result or state `whole`, with the blocks `rows` (default: all) taken from `part`."""
    if rows is None:
        return part
    merged = {}
    for name in (field.name for field in fields(part)):
        old, new = getattr(whole, name), getattr(part, name)
        is_stated = old is not None and new is not None
        put = (
            combine(lambda new, old: old.index_copy(0, rows, new), new, old) if is_stated else None
        )
        merged[name] = put
    return replace(part, **merged)
