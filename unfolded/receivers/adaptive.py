"""`adaptive`: the receiver that fits its prior to each block."""

import copy
from functools import partial
from typing import Any

from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.priors.prior import Prior
from unfolded.receivers.adaptive_array import OnArray
from unfolded.receivers.adaptive_taps import OnTaps
from unfolded.receivers.conditions import nominal_noise
from unfolded.receivers.self_check import self_checked
from unfolded.unfolding.gradients import Backward
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.rounds import RoundsOptions
from unfolded.unfolding.values import Layer


class Adaptive(Receiver):
    """Iterates as `soft` does, but works out the channel's statistics from each block itself.

    The link's operator says which of two forms runs. On one antenna, it also works out the gain,
    the noise and the offsets, and each `Estimate.conditions` holds `gain`, `noise_variance`,
    `frequency_offset`, `timing_offset` and `doppler`. The last estimate also holds `is_reliable`,
    and states its `channel_variance`. Where users share the tones of an array, it reads the noise
    level and none of the statistics.

    Paper: none of its own. It fits variances as MacKay does, Neural Computation 4(3), 1992.
    """

    name = "adaptive"
    default_iterations = OnTaps.default_iterations
    Options = RoundsOptions
    teaches_designs = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The forms' values are held under their own names, as weights files have them.
        self._forms = OnArray(), OnTaps()
        for form in self._forms:
            del form.confidence
            for name, value in form.learnables.items():
                self.add_module(name, value)

    def form(self, link: Link) -> Any:
        return self._forms[not link.operator.has_users]

    @property
    def learns_from_channel(self) -> bool:  # type: ignore[override]
        return self._forms[0].pilot_update.is_unfolded

    def check(self, link: Link) -> None:
        super().check(link)
        if link.antenna_count > 1 and not link.operator.has_users:
            raise InputError(
                f"receiver=adaptive serves one antenna or mimo_uplink, not {link.name}"
            )

    def depth_on(self, link: Link) -> int:
        is_asked = self.options.iterations is not None
        return self.depth if is_asked else self.form(link).depth_for(self, link)

    def learnables_on(self, link: Link | None) -> list[str]:
        """Without a link, those of the form that already has weights, if only one has."""
        trained = [form for form in self._forms if form.state_dict()]
        forms = [self.form(link)] if link else trained or self._forms
        return ["confidence", *(name for form in forms for name in form.learnables_on(link))]

    def needs_noise_level(self, link: Link) -> bool:
        return bool(self.form(link).needs_noise_level(link))

    def channel_prior(self, link: Link) -> Prior[Any] | None:
        return self.form(link).channel_prior(link)

    def forward(self, observation: Observation, depth: int | None = None) -> list[Any]:
        form = self.form(observation.link)
        if not form.needs_noise_level(observation.link):
            observation = nominal_noise(observation)
        if form is self._forms[0] or Backward.is_training():
            return super().forward(observation, depth)
        return self_checked(partial(self._run_on_taps, depth), form, observation)

    def _run_on_taps(self, depth: int | None, form: OnTaps, observation: Observation) -> Any:
        """The results and the last state, with `form` in place of its own."""
        receiver = copy.copy(self)
        receiver._forms = self._forms[0], form
        return receiver._unroll(observation, depth, (), keeps_state=True)

    def start(self, operator: Any, layer: Layer) -> Any:
        return self.form(operator.link).start(operator, layer)

    def step(self, operator: Any, state: Any, layer: Layer) -> Any:
        return self.form(operator.link).step(operator, state, layer)
