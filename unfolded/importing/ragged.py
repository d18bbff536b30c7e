"""Cells whose entries differ in shape: padded, or reduced to the commonest shape."""

import numpy as np

from unfolded.channels.evidence import Evidence
from unfolded.importing.settings import FileReading, OpenQuestionError

# A log has a few shapes, one for each mode of the radio. Impulse responses have many lengths.
_FEW_SHAPES = 3


def evened(padded: np.ndarray, shapes: np.ndarray, name: str, reading: FileReading) -> np.ndarray:
    """Pad impulse responses with zeros. Of anything else, keep the commonest shape.

    Args:
        padded: the cell's axes, and then those of its entries, each as long as the longest.
        shapes: the cell's axes, and then each entry's own shape.
    """
    entries = padded.reshape(-1, *padded.shape[shapes.ndim - 1 :])
    shapes = shapes.reshape(len(entries), -1)
    kinds, counts = np.unique(shapes[shapes.all(1)], axis=0, return_counts=True)
    how = reading.keys.ragged or ("pad" if _differ_in_delay(entries, kinds) else None)
    if how == "pad":
        shortest, longest = _written(kinds.min(0)), _written(kinds.max(0))
        reading.say(f"Padded the entries of '{name}' with zeros, from {shortest} to {longest}.")
        return padded
    best = counts.argmax()
    if not how and 2 * counts[best] < counts.sum():
        raise OpenQuestionError(
            f"the entries of '{name}' have {len(kinds)} shapes, and only {counts[best]} of "
            f"{counts.sum()} have the commonest, {_written(kinds[best])}.",
            ["ragged=commonest", "ragged=pad"],
        )
    others = [f"{counts[n]} of {_written(kinds[n])}" for n in np.argsort(-counts) if n != best]
    left_out = ", ".join(others[:6]) + " and more" * (len(others) > 6)
    reading.say(
        f"Kept the {counts[best]} entries of '{name}' in its commonest shape, "
        f"{_written(kinds[best])}. Left out: {left_out}."
    )
    return entries[np.all(shapes == kinds[best], 1)][:, *map(slice, kinds[best])]


def _differ_in_delay(entries: np.ndarray, kinds: np.ndarray) -> bool:
    """Whether the shapes differ along one axis only, and that is neither antennas nor tones."""
    varying = np.flatnonzero(np.ptp(kinds, axis=0))
    if len(varying) != 1:
        return False
    shared = entries[:, *map(slice, kinds.min(0))]
    seen = [Evidence.along(shared, 1 + axis) for axis in range(kinds.shape[1])]
    own = seen.pop(axis := int(varying[0]))
    if own.decays or kinds[:, axis].max() == kinds.max():
        is_elsewhere = not own.decays and any(each.decays for each in seen)
        # An oversampled response is smooth too, but only tones turn in phase or have few lengths.
        is_tones = own.is_level_and_smooth and (own.is_delayed or len(kinds) <= _FEW_SHAPES)
        return not (is_elsewhere or is_tones)
    return len(kinds) > _FEW_SHAPES and not any(each.decays or each.is_smooth for each in seen)


def _written(shape: np.ndarray) -> str:
    return "x".join(map(str, shape))
