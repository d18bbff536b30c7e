"""The systems, from bits to received samples."""

from typing import Any

from unfolded.links.base import Link
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.links.mobile_relay import MobileRelay
from unfolded.links.multi_relay import MultiRelay
from unfolded.links.ofdma_uplink import OfdmaUplink
from unfolded.links.sfbc_relay import SfbcRelay
from unfolded.links.single_carrier_relay import SingleCarrierRelay
from unfolded.links.sparse_recovery import SparseRecovery
from unfolded.settings import find_class

_BUILT_IN: tuple[type[Link], ...] = (
    MultiRelay,
    MobileRelay,
    SfbcRelay,
    OfdmaUplink,
    SingleCarrierRelay,
    MimoUplink,
    SparseRecovery,
)
LINKS = {link.name: link for link in _BUILT_IN}


def link_class(name: str | type[Link]) -> type[Link]:
    return find_class("link", name, LINKS, Link)  # type: ignore[type-abstract]


def make_link(name: str | type[Link], **settings: Any) -> Link:
    """Make a link, which simulates a transmission system from the bits to the received samples.

    Args:
        name: "multi_relay", "mobile_relay", "sfbc_relay", "ofdma_uplink", "single_carrier_relay",
            "mimo_uplink" or "sparse_recovery". For a link of your own, give its class or its import
            path, as "package.module.Class".
        **settings: The link's keys without the prefix `link.`, such as `modulation="16qam"`. The
            defaults are those of its paper, and `unfolded list NAME` shows them.

    Returns:
        The link. Its method `draw` simulates a batch of blocks.

    Raises:
        InputError: If a key is unknown, or the values do not work together.

    Examples:
        >>> make_link("multi_relay", pilots=32).grid
        (1, 128)
    """
    return link_class(name)(**settings)
