"""Detection with a known channel. Each paper's module registers its own detector for its link."""

from functools import singledispatch
from typing import Any

from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.operator import Operator
from unfolded.receivers.base import ReceiverOptions, State


def detect_by_operator(operator: Operator[Any], channels: Channels) -> State:
    response = operator.response_of(channels)
    return State(channels, *operator.detect(response, *operator.no_symbols()))


@singledispatch
def detect_known(operator: Operator[Any], channels: Channels, options: Any) -> State:
    """The detector of the link's paper. Links without one get the operator's."""
    return detect_by_operator(operator, channels)


@singledispatch
def check_detector(link: Link, options: ReceiverOptions) -> None:
    """Raise `InputError` if the detector of the link's paper cannot take these options."""
    if changes := options.replace(iterations=None).changes():
        raise InputError(f"{changes[0]}: the detector of link={link.name} has no options")
