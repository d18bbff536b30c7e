"""Telling one set of weights from another, whether or not it was ever saved."""

from torch import nn

from unfolded.formats.weights import digest
from unfolded.receivers.base import Origin, Receiver

UNSAVED = "unsaved"


def fingerprint(receiver: Receiver) -> str:
    """A digest of the receiver's parameters and buffers; empty if it has none."""
    parts = [
        name.encode() + tensor.detach().cpu().resolve_conj().numpy().tobytes()
        for name, tensor in receiver.state_dict().items()
        if hasattr(tensor, "numpy") and not nn.parameter.is_lazy(tensor)
    ]
    return digest(b"".join(parts)) if parts else ""


def current_origin(receiver: Receiver) -> Origin | None:
    """The origin of the weights as they are now, or None for a receiver that is not unfolded."""
    origin = receiver.origin
    if origin is None and not receiver.is_unfolded:
        return None
    state = fingerprint(receiver)
    if origin and origin.state == state:
        return origin
    record = {"link_settings": origin.record.get("link_settings", {})} if origin else {}
    link, design = (origin.link, origin.design) if origin else ("", None)
    return Origin(UNSAVED, link, state, state, state, record, design)
