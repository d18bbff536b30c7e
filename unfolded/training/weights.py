"""Making receivers, and the weights files that store them."""

import copy
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded.errors import InputError
from unfolded.formats.tensors import save_tensors
from unfolded.formats.weights import (
    digest,
    for_dense_constellations,
    read_weights,
    shipped_design,
    shipped_weights,
    weights_header,
)
from unfolded.links.base import Link
from unfolded.links.design import Design
from unfolded.receivers import receiver_class
from unfolded.receivers.base import Origin, Receiver
from unfolded.receivers.origin import current_origin, fingerprint


def make_receiver(
    name: str | type[Receiver],
    *,
    weights: str | Path | None = None,
    link: Link | None = None,
    **options: Any,
) -> Receiver:
    """The receiver called `name`, or your own, as its class or as `package.module.Class`.

    Args:
        name: such as `vi`, `soft` or `adaptive`.
        weights: a file or "pretrained". They bring their own depth and options, and leave the
            receiver in evaluation mode. Without them it is classical.
        link: to have the fit checked now. "pretrained" needs it, and follows its modulation.
        options: its `receiver.` keys, such as `iterations`.

    Examples:
        >>> make_receiver("vi", iterations=3).depth
        3
    """
    receiver = receiver_class(name)(**options)
    if link is not None:
        receiver.check(link)
    if weights is None:
        return receiver
    path = _pretrained(receiver, link) if str(weights) == "pretrained" else Path(weights)
    receiver = _load(path, str(weights), receiver)
    if link is not None:
        receiver.check(link)
    return receiver


def save_weights(receiver: Receiver, path: str | Path, *, link: Link | None = None) -> None:
    """Write the file that `make_receiver(..., weights=path)` and the key `weights` read.

    Args:
        receiver: an unfolded one. A design that was trained with it is saved too.
        path: is replaced whole or not at all.
        link: the only one that the weights may run on. Those from `train` or from a
            `LinkDataModule` know theirs.
    """
    if not isinstance(receiver, Receiver):
        raise InputError(
            f"save_weights(receiver, path) takes a receiver, not a {type(receiver).__name__}. "
            "A ReceiverModule holds one as .receiver."
        )
    if not receiver.is_unfolded and not receiver.state_dict():
        raise InputError(f"{receiver.name} has no weights to save: it was never unfolded")
    if link is not None:
        receiver.check(link)
    origin = current_origin(receiver)
    name, record = (origin.link, origin.record) if origin else ("", {})
    if link is not None and not name:
        name, record = link.name, record | {"link_settings": link.as_stored()}
    design = (origin.design if origin else None) or (link.design_in_use if link else None)
    training = record.get("training") or {"state": fingerprint(receiver)}
    content = describe_weights(receiver, name, record.get("link_settings", {}), training, design)
    save_tensors(Path(path), content)


def describe_weights(
    receiver: Receiver,
    link: str,
    link_settings: dict[str, Any],
    training: dict[str, Any],
    design: Design | None,
) -> dict[str, Any]:
    """A weights file's content. All of `training` but `seed` and `outcome` is the recipe."""
    options = {k: value for k, value in receiver.options.as_stored().items() if k != "iterations"}
    described = {
        "link": link,
        "link_settings": link_settings,
        "receiver": receiver.name,
        "options": options,
        "depth": receiver.depth,
        "shared": receiver.is_shared,
    }
    method = {key: value for key, value in training.items() if key not in ("seed", "outcome")}
    recipe = digest(json.dumps([described, method], sort_keys=True, default=str).encode())
    state = {name: tensor.detach().cpu().clone() for name, tensor in receiver.state_dict().items()}
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"the weights of {receiver.name} hold NaN or infinity")
    content = described | {"recipe": recipe, "training": training, "state": state}
    return weights_header(bool(design)) | content | ({"design": design.stored()} if design else {})


def adopt(
    receiver: Receiver, content: Mapping[str, Any], path: Path | None, source: str = ""
) -> None:
    """Give an unfolded receiver of the right shape the weights in `content`, read from `path`."""
    receiver.load_state_dict(content["state"])
    trained_with = receiver.options.former_values() | content["options"]
    receiver.options = receiver.options.replace(**trained_with, iterations=None)
    state = fingerprint(receiver)
    record = {key: content.get(key, {}) for key in ("link_settings", "training")}
    own = digest(path.read_bytes()) if path else state
    source = source or str(path or f"unsaved {state}")
    link, design = content["link"], None
    if "design" in content:
        design = Design.from_stored(link, content["design"], source if path else "")
    receiver.origin = Origin(source, link, content["recipe"], own, state, record, design)
    receiver.eval()


def with_options(receiver: Receiver, **changes: Any) -> Receiver:
    """A copy of `receiver` with other options. Weights allow only another depth."""
    options = receiver.options.replace(**changes)
    others = [key for key in changes if getattr(options, key) != getattr(receiver.options, key)]
    others = [key for key in others if key != "iterations"]
    if others and receiver.is_unfolded:
        was, now = (getattr(each, others[0]) for each in (receiver.options, options))
        raise InputError(f"{receiver.name} was trained with receiver.{others[0]}={was}, not {now}")
    if others:
        changed = type(receiver)(**dict(iter(options)))
        changed.load_state_dict(receiver.state_dict())
        return changed
    changed = copy.deepcopy(receiver)
    if "iterations" in changes:
        _set_depth(changed, options.iterations, receiver.name)
    return changed


def _pretrained(receiver: Receiver, link: Link | None) -> Path:
    if link is None:
        raise InputError("weights='pretrained' needs the link: make_receiver(..., link=link)")
    with_design = shipped_design(link.name) if link.design == "pretrained" else None
    if with_design and with_design.stem.split("-")[1] == receiver.name:
        return with_design
    shipped = shipped_weights(link.name)
    if receiver.name not in shipped:
        raise InputError(
            f"weights=pretrained: none ship for {receiver.name} on {link.name} "
            f"(they do for: {', '.join(shipped) or 'nothing'})"
        )
    path = shipped[receiver.name]
    return for_dense_constellations(path) if link.constellation.bits_per_symbol > 2 else path


def _load(path: Path, source: str, asked: Receiver) -> Receiver:
    content = read_weights(path)
    # A class from a notebook or a script may since have moved into a module.
    if content["receiver"] not in (asked.name, f"__main__.{type(asked).__qualname__}"):
        raise InputError(f"{path}: trained for receiver={content['receiver']}, not {asked.name}")
    learned = {name.rpartition(".")[0] for name in content["state"]} & set(asked.learnables)
    try:
        receiver = type(asked)(**_options(content["options"], asked), iterations=content["depth"])
        adopt(receiver.unfold(learned, content["shared"]), content, path, source)
    except (InputError, RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())[:240]
        raise InputError(f"{path}: does not fit receiver={asked.name}: {reason}") from None
    _set_depth(receiver, asked.options.iterations, str(path))
    return receiver


def _set_depth(receiver: Receiver, wanted: int | None, source: str) -> None:
    if wanted and not receiver.has_step:
        raise InputError(f"receiver.iterations={wanted}: {receiver.name} does not iterate")
    receiver.options = receiver.options.replace(iterations=wanted)
    if not receiver.is_unfolded:
        receiver.depth = receiver.default_iterations if wanted is None else wanted
    elif wanted is not None:
        if wanted > receiver.depth and not receiver.is_shared:
            raise InputError(
                f"receiver.iterations={wanted}, but {source} has only {receiver.depth} layers"
            )
        origin, receiver.depth = current_origin(receiver), wanted
        for part in receiver.learnables.values():
            part.truncate(wanted)
        receiver.origin = origin and replace(origin, state=fingerprint(receiver))


def _options(trained: dict[str, Any], asked: Receiver) -> dict[str, Any]:
    trained, defaults = asked.options.former_values() | trained, asked.options.defaults()
    for key, value in asked.options:
        if key in trained and value != defaults.get(key) and value != trained[key]:
            raise InputError(f"it was trained with receiver.{key}={trained[key]}, not {value}")
    return asked.options.model_dump(exclude={"iterations"}) | trained
