"""The names of receivers and their parts: `NAME`, `NAME:WEIGHTS` and `ESTIMATOR+DETECTOR`."""

from pathlib import Path
from typing import Any, NamedTuple

from unfolded.detectors import DETECTORS
from unfolded.errors import InputError
from unfolded.estimators import ESTIMATORS
from unfolded.receivers import RECEIVERS
from unfolded.settings import find_class, import_name
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.method import Method
from unfolded.unfolding.receiver import Receiver

# A name that is both an estimator's and a receiver's means the estimator only left of a `+`.
METHODS: dict[str, type[Method]] = {**ESTIMATORS, **DETECTORS, **RECEIVERS}
_BY_ROLE: dict[str, dict[str, Any]] = {
    "": METHODS,
    "estimator": RECEIVERS | ESTIMATORS,
    "detector": DETECTORS,
}


class Named(NamedTuple):
    """A name or a class, and the source of its weights."""

    name: Any
    weights: str | None = None


def named_parts(given: Any) -> dict[str, Named]:
    """What a name asks for, by role. A whole receiver has the empty role.

    A path may hold `+` and `:` too. So after a `:`, a `+` parts two names only if the text is no
    file, and what follows it can name a detector.
    """
    if not isinstance(given, str):
        return {"": Named(given)}
    name, _, weights = given.partition(":")
    places = [index for index, letter in enumerate(given) if letter == "+"]
    if "+" not in name:
        places = [] if _is_file(weights) else [n for n in places if _is_detector(given[n + 1 :])]
        places.sort(key=lambda place: not _is_file(given[len(name) + 1 : place]))
    if not places:
        return {"": _named(given)}
    return {"estimator": _named(given[: places[0]]), "detector": _named(given[places[0] + 1 :])}


def method_class(name: Any, role: str = "") -> type[Any]:
    """The class of this name, which must suit its `role` in a chain."""
    kind = _BY_ROLE[role].get(name, METHODS.get(name)) if isinstance(name, str) else None
    kind = kind or find_class(role or "receiver", name, _BY_ROLE[role], Method)
    check_role(kind, role)
    return kind


def check_role(kind: type[Method], role: str) -> None:
    if role and not issubclass(kind, Detector if role == "detector" else Receiver):
        raise InputError(
            f"the {kind.part_kind} {kind.name} cannot be the {role} of ESTIMATOR+DETECTOR. "
            f"Known: {', '.join(DETECTORS if role == 'detector' else ESTIMATORS)}."
        )


def whole(method: Method) -> Receiver:
    """`method`, if it can run on its own."""
    if not isinstance(method, Receiver):
        raise InputError(
            f"the detector {method.name} needs a channel: put an estimator before it, as in "
            f"true_channel+{method.name} or lmmse+{method.name}"
        )
    return method


def name_of(method: Method) -> str:
    """The name by which `make_receiver` finds the classes of `method`."""
    kinds = (type(part) for part in method.named_parts().values())
    return "+".join(
        import_name(kind, ESTIMATORS if kind in ESTIMATORS.values() else METHODS) for kind in kinds
    )


def default_keys(name: Any) -> dict[str, Any]:
    """The `receiver.` keys of this name with their defaults. Those of a chain are by part."""
    by_role = {
        role: dict.fromkeys(options.model_fields, "???") | options.defaults()
        for role, part in named_parts(name).items()
        for options in [method_class(part.name, role).Options]
    }
    rounds = {"decoder_rounds": None} if "decoder_rounds" in by_role.get("detector", ()) else {}
    return by_role.get("", {"iterations": None} | rounds | by_role)


def _named(text: str) -> Named:
    name, _, weights = text.partition(":")
    return Named(name, weights or None)


def _is_file(text: str) -> bool:
    return text == "pretrained" or Path(text).is_file()


def _is_detector(text: str) -> bool:
    name = text.partition(":")[0]
    is_class = "." in name and all(word.isidentifier() for word in name.split("."))
    return name.isidentifier() or (is_class and not name.endswith(".pt"))
