"""Making receivers and their parts by name, and making them again with other options."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.errors import InputError, unknown
from unfolded.formats.weights import (
    read_weights,
    shipped_design,
    shipped_weights,
    twin_of,
)
from unfolded.links.base import Link
from unfolded.receivers.names import Named, check_role, method_class, name_of, named_parts
from unfolded.unfolding.chain import ROLES, Chain
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.method import Method
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.rounds import RoundsOptions
from unfolded.unfolding.weights import holds_weights_of, load, set_depth


def make_receiver(
    name: str | type[Method],
    *,
    weights: str | Path | None = None,
    link: Link | None = None,
    **options: Any,
) -> Any:
    """Make a receiver, an estimator or a detector from its name.

    Args:
        name: A name from `unfolded list`, such as "vi"; a name with weights, such as
            "soft:pretrained"; or an estimator and a detector, such as "lmmse+ep". For a method of
            your own, give its class or its import path, as "module.Class".
        weights: A weights file, or "pretrained" for the shipped one. Weights bring their own depth
            and options, and leave the receiver in evaluation mode. In a chain they go to each part
            that they fit. Without weights the receiver is the classical algorithm.
        link: If given, the receiver is checked against this link at once. "pretrained" needs it,
            because the link and its modulation decide which file is loaded.
        **options: The receiver's keys without the prefix `receiver.`, such as `iterations=3`. A
            chain also takes the options of its parts, as the dicts `estimator` and `detector`.

    Returns:
        A PyTorch module. Call a receiver or an estimator with an `Observation` to get a list with
            the result of each iteration. A detector runs behind an estimator: see `chain`.

    Examples:
        >>> make_receiver("vi", iterations=3).depth
        3
        >>> make_receiver("lmmse+k_best", detector={"k": 16}).detector.options.k
        16
    """
    parts, source = named_parts(name), None if weights is None else str(weights)
    if source and (twice := [part.weights for part in parts.values() if part.weights]):
        raise InputError(f"weights={source} is given beside :{twice[0]} in the name. Keep one.")
    if "" in parts:
        return _make(Named(parts[""].name, parts[""].weights or source), "", link, options)
    bare = {role: method_class(part.name, role)() for role, part in parts.items()}
    by_role = _options_by_role(bare, options)
    for role in _fitting(bare, source, link) if source else ():
        parts[role] = Named(parts[role].name, source)
    return Chain(*(_make(parts[role], role, link, by_role[role]) for role in ROLES))


def chain(
    estimator: str | type[Receiver] | Receiver,
    detector: str | type[Detector] | Detector,
    *,
    link: Link | None = None,
) -> Receiver:
    """Join an estimator and a detector into one receiver, which is called a chain.

    The detector is given the estimator's channel and the variance of its error. The chain's
    iterations are those of the estimator, followed by those of the detector.

    Args:
        estimator: A name, "name:weights", a class or an instance. A whole receiver may also stand
            here, and then only its channel estimate is used.
        detector: A detector, in any of the same forms.
        link: If given, both parts are checked against this link at once. "name:pretrained" needs
            it.

    Returns:
        A receiver, which holds its parts as `.estimator` and `.detector`.

    Examples:
        >>> chain("lmmse", "ep").name
        'lmmse+ep'
    """
    parts: list[Any] = []
    for role, given in zip(ROLES, (estimator, detector), strict=True):
        if not isinstance(given, Method):
            if "" not in (named := named_parts(given)):
                raise InputError(f"the {role} {given} is itself a chain")
            given = _make(named[""], role, None if named[""].weights is None else link, {})
        if isinstance(given, Chain):
            raise InputError(f"the {role} {given.name} is itself a chain: give its .{role}")
        check_role(type(given), role)
        parts.append(given)
    receiver = Chain(*parts)
    if link is not None:
        receiver.check(link)
    return receiver


def with_options(method: Any, **changes: Any) -> Any:
    """A copy of `method` with other options. Weights allow only other depths and rounds."""
    if isinstance(method, Chain):
        by_role = _options_by_role(parts := method.named_parts(), changes)
        return Chain(*(with_options(parts[role], **by_role[role]) for role in ROLES))
    options = method.options.replace(**changes)
    others = [key for key in changes if getattr(options, key) != getattr(method.options, key)]
    others = [key for key in others if key not in options.free_keys]
    if others and method.is_unfolded:
        was, now = (getattr(each, others[0]) for each in (method.options, options))
        raise InputError(f"{method.name} was trained with receiver.{others[0]}={was}, not {now}")
    if others:
        changed = type(method)(**dict(iter(options)))
        changed.load_state_dict(method.state_dict())
        return changed
    changed = copy.deepcopy(method)
    changed.options = options
    if "iterations" in changes:
        set_depth(changed, options.iterations, method.name)
    return changed


def untrained(start: Any, trained: Any) -> Any:
    """`start` at its usual depth, without the weights of the parts that `trained` has learned."""
    if isinstance(start, Chain):
        pairs = ((getattr(start, role), getattr(trained, role)) for role in ROLES)
        return Chain(*(untrained(old, new) if new.is_learning else old for old, new in pairs))
    if not start.is_unfolded:
        return with_options(start, iterations=None)
    return type(start)(**start.options.model_dump(exclude={"iterations"}))


def describe(method: Method) -> dict[str, Any]:
    """What `rebuild` needs to make an unfolded method of the same shape."""
    if isinstance(method, Chain):
        return {role: describe(part) for role, part in method.named_parts().items()}
    return {
        "name": name_of(method),
        "options": method.options.as_stored() | {"iterations": method.depth},
        "unfolded": [name for name, part in method.learnables.items() if part.is_unfolded],
        "shared": method.is_shared,
    }


def rebuild(described: Mapping[str, Any], role: str = "") -> Any:
    if "name" not in described:
        return Chain(*(rebuild(described[role], role) for role in ROLES))
    kind = method_class(described["name"], role)
    method = kind(**kind.Options.former_values() | described["options"])
    return method.unfold(described["unfolded"], described["shared"]) if kind.trainable else method


def _make(named: Named, role: str, link: Link | None, options: Mapping[str, Any]) -> Any:
    kind, prefix = method_class(named.name, role), f"receiver.{role}." if role else "receiver."
    try:
        method = kind(**options)
    except InputError as error:
        raise InputError(str(error).replace("receiver.", prefix)) from None
    if link is not None:
        method.check(link)
    if named.weights is None:
        return method
    path = _pretrained(method, link) if named.weights == "pretrained" else Path(named.weights)
    method = load(path, named.weights, method)
    if link is not None:
        method.check(link)
    return method


def _options_by_role(parts: Mapping[str, Method], options: Mapping[str, Any]) -> dict[str, Any]:
    """Keys are `ROLE` with a mapping, `ROLE.KEY`, `iterations` for the part that iterates, or
    `decoder_rounds` for the detector."""
    by_role: dict[str, dict[str, Any]] = {role: {} for role in ROLES}
    for key, value in options.items():
        role, _, own = key.partition(".")
        if role in ROLES and (own or isinstance(value, Mapping)):
            by_role[role] |= {own: value} if own else value
        elif key not in ("iterations", "decoder_rounds"):
            known = [f"receiver.{r}.{k}" for r, part in parts.items() for k, _ in part.options]
            raise unknown("key", f"receiver.{key}", known)
    if (steps := options.get("iterations")) is not None:
        iterating = [role for role, part in parts.items() if part.has_step] or ["detector"]
        if len(iterating) > 1:
            raise InputError(
                f"receiver.iterations={steps}: both parts iterate, so set "
                "receiver.estimator.iterations or receiver.detector.iterations"
            )
        by_role[iterating[0]]["iterations"] = steps
    if (rounds := options.get("decoder_rounds")) is not None:
        if isinstance(parts["detector"].options, RoundsOptions):
            by_role["detector"]["decoder_rounds"] = rounds
        elif rounds:
            raise InputError(
                f"receiver.decoder_rounds={rounds}: the detector {parts['detector'].name} takes no "
                "feedback from a decoder. Use ep."
            )
    return by_role


def _fitting(parts: Mapping[str, Method], source: str, link: Link | None) -> list[str]:
    """The roles of the parts that `source` has weights for."""
    if source == "pretrained":
        shipped = shipped_weights(link.name) if link else {}
        roles = [role for role, part in parts.items() if part.name in shipped]
    else:
        content = read_weights(Path(source))
        roles = [role for role, part in parts.items() if holds_weights_of(part, content)]
    # If it has none, loading them says why.
    return roles or [role for role, part in parts.items() if part.trainable][-1:] or ["detector"]


def _pretrained(method: Method, link: Link | None) -> Path:
    if link is None:
        raise InputError("weights='pretrained' needs the link: give it as link=link")
    with_design = shipped_design(link.name) if link.design == "pretrained" else None
    if with_design and with_design.stem.split("-")[1] == method.name:
        return with_design
    shipped = shipped_weights(link.name)
    if method.name not in shipped:
        raise InputError(
            f"weights=pretrained: none ship for {method.name} on {link.name} "
            f"(they do for: {', '.join(shipped) or 'nothing'})"
        )
    path = shipped[method.name]
    if getattr(link, "training", None) == "dmrs":
        return twin_of(path, "grids")
    return twin_of(path, "dense") if link.constellation.bits_per_symbol > 2 else path
