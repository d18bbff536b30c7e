"""The base of the static links that keep a direct path when their relays are turned down."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from unfolded.channels.fading import Hop
from unfolded.links.base import Link


class DirectPathLink(Link):
    """A link whose hops all have `taps` taps, and whose relays send a share `relay_power`."""

    accepts_any_pilots: ClassVar[bool] = False
    _tap_keys: ClassVar[Any] = ("taps",)
    _source_keys: ClassVar[tuple[str, ...]] = (*Link._source_keys, "sample_rate_hz")
    # The keys that have no effect when the relays are silent.
    _relay_keys: ClassVar[tuple[str, ...]]

    if TYPE_CHECKING:  # each link declares these, since saved progress depends on its keys' order
        taps: int = 1
        relay_power: float = 1.0

    def idle_keys(self) -> dict[str, str]:
        keys = () if self.relay_power else self._relay_keys
        return super().idle_keys() | dict.fromkeys(keys, "with link.relay_power=0")

    @cached_property
    def is_designed(self) -> bool:
        """Whether the transmitters differ from the paper's, as relays on less power do."""
        return self.design is not None or self.relay_power < 1

    @cached_property
    def every_hop(self) -> Hop:
        return self.hop(self.taps)
