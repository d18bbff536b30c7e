"""A receiver from two parts: an estimator, and a detector that is given its channel."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

from pydantic import SerializeAsAny

from unfolded.errors import InputError, unknown
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.impairments import Offsets
from unfolded.links.offsets import without_offsets
from unfolded.unfolding.checks import checked_channel
from unfolded.unfolding.detector import Detector, make_csi
from unfolded.unfolding.method import Method, ReceiverOptions
from unfolded.unfolding.receiver import Receiver, run
from unfolded.unfolding.states import Reported

ROLES = "estimator", "detector"


class ChainOptions(ReceiverOptions):
    """The parts' options, as the keys `receiver.estimator.KEY` and `receiver.detector.KEY`."""

    estimator: SerializeAsAny[ReceiverOptions]
    detector: SerializeAsAny[ReceiverOptions]

    def by_key(self) -> dict[str, Any]:
        parts = {f"{self.prefix}{role}.": getattr(self, role) for role in ROLES}
        own = {start + key: value for start, part in parts.items() for key, value in part}
        return {f"{self.prefix}iterations": None} | own

    def changes(self) -> list[str]:
        return [
            change.replace(self.prefix, f"{self.prefix}{role}.", 1)
            for role in ROLES
            for change in getattr(self, role).changes()
        ]

    def keys_at_rest(self) -> set[str]:
        return self.by_key().keys() - {change.partition("=")[0] for change in self.changes()}


class Chain(Receiver):
    """Its iterations are the estimator's, and then the detector's.

    The estimator's last iteration and the detector's start count as one. Those before it give a
    `ChannelEstimate`, and the others an `Estimate`.
    """

    Options = ChainOptions

    def __init__(self, estimator: Receiver, detector: Detector) -> None:
        super().__init__(estimator=estimator.options, detector=detector.options)
        del self.confidence  # the detector has its own
        self.estimator, self.detector = estimator, detector
        self.name = f"{estimator.name}+{detector.name}"
        self.needs_truth = estimator.needs_truth
        self.teaches_designs = estimator.teaches_designs and detector.teaches_designs
        self._follow_parts()

    def _follow_parts(self) -> None:
        unfolded = [part for part in self.named_parts().values() if part.is_unfolded]
        self.depth = self.estimator.depth + self.detector.depth
        self.is_unfolded = bool(unfolded)
        self.is_shared = any(part.is_shared for part in unfolded)
        self.learns_from_channel = self.estimator.is_learning

    def named_parts(self) -> dict[str, Method]:
        return {role: getattr(self, role) for role in ROLES}

    @property
    def has_step(self) -> bool:
        return self.estimator.has_step or self.detector.has_step

    def check(self, link: Link) -> None:
        self.estimator.check(link)
        self.detector.check(link)

    def depth_on(self, link: Link) -> int:
        return self.estimator.depth_on(link) + self.detector.depth_on(link)

    def unfold(self, learn: Iterable[str] | None = None, shared: bool = False) -> Self:
        self.unfold_on(None, learn, shared)
        return self

    def unfold_on(self, link: Link | None, learn: Iterable[str] | None, shared: bool) -> None:
        """`learn` names parts, as `detector`, or their values, as `detector.softness`."""
        parts = self.named_parts()
        names = list(learn or (role for role, part in parts.items() if part.trainable))
        if not names:
            raise InputError(f"receiver={self.name} has nothing to learn")
        for name in names:
            if name.partition(".")[0] not in ROLES:
                known = [*ROLES, *(k for k in self.learnables if k.endswith(f".{name}"))]
                raise unknown(f"part or value of {self.name} to learn", name, known)
        for role, part in parts.items():
            own = [name.removeprefix(f"{role}.") for name in names if name.startswith(role)]
            if own:
                part.requires_grad_(True)
                part.unfold_on(link, None if role in own else own, shared)
            else:
                part.requires_grad_(False)
        self._follow_parts()
        self.train(self.training)

    def keep_gradients(self, layers: range) -> None:
        before = self.estimator.depth
        self.estimator.keep_gradients(layers)
        self.detector.keep_gradients(range(layers.start - before, layers.stop - before))

    def train(self, mode: bool = True) -> Self:
        """A part that learns nothing keeps its statistics, and drops nothing out."""
        self.training = mode
        for part in self.named_parts().values():
            part.train(mode and part.is_learning)
        return self

    def forward(self, observation: Observation, *given: Any, depth: int | None = None) -> list[Any]:
        """After the observation comes the truth, if the estimator needs it, and then the depth."""
        link, blocks = observation.link, len(observation.samples)
        truth, *rest = given if self.needs_truth and given else (None, *given)
        if self.needs_truth and not isinstance(truth, Truth):
            raise InputError(f"{self.name} needs the truth: call it with (observation, truth)")
        depth, before = next(iter(rest), depth), self.estimator.depth_on(link)
        is_cut_short = depth is not None and depth < before
        found = run(self.estimator, observation, truth, depth if is_cut_short else None)
        results: list[Reported] = [checked_channel(self.estimator, x, link, blocks) for x in found]
        if is_cut_short:
            return results
        last: Any = results.pop()
        offsets = Offsets.among(last.conditions)
        observation, channels = without_offsets(observation, last.channels, offsets)
        operator = self.detector._bind(observation)
        csi = make_csi(operator, replace(last, channels=channels), self.estimator)
        stated = {key: getattr(last, key) for key in ("channels", "channel_variance", "conditions")}
        detected = self.detector(observation, csi, None if depth is None else depth - before)
        return results + [replace(each, **stated) for each in detected]
