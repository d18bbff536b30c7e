"""Saving a method's weights, and loading them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from unfolded.errors import InputError
from unfolded.formats.tensors import save_tensors
from unfolded.formats.weights import digest, joined_weights, read_weights, weights_header
from unfolded.links.base import Link
from unfolded.links.design import Design
from unfolded.unfolding.method import Method
from unfolded.unfolding.origin import UNSAVED, Origin, current_origin, fingerprint

MethodT = TypeVar("MethodT", bound=Method)


def save_weights(receiver: Method, path: str | Path, *, link: Link | None = None) -> None:
    """Save a trained receiver's weights, with its depth and options, to a file.

    `make_receiver(name, weights=path)` loads the file, and so does the command's key `weights`.

    Args:
        receiver: An unfolded receiver, estimator or detector. Of a chain, every part that has
            weights is saved, and each can be loaded on its own. A transmitter design that was
            trained with the receiver is saved too.
        path: The file to write. An existing file is replaced completely or not at all.
        link: If given, the weights will be refused on any other kind of link. Weights that were
            trained by `train` or with a `LinkDataModule` already know their link.

    Examples:
        >>> import tempfile, unfolded
        >>> link = unfolded.make_link("multi_relay")
        >>> trained = unfolded.make_receiver("vi:pretrained", link=link)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_weights(trained, f"{folder}/vi.pt")
        ...     unfolded.make_receiver("vi", weights=f"{folder}/vi.pt").depth == trained.depth
        True
    """
    if not isinstance(receiver, Method):
        raise InputError(
            f"save_weights(receiver, path) takes a receiver, not a {type(receiver).__name__}. "
            "A ReceiverModule holds one as .receiver."
        )
    if not receiver.is_unfolded and not receiver.state_dict():
        raise InputError(f"{receiver.name} has no weights to save: it was never unfolded")
    if link is not None:
        receiver.check(link)
    save_tensors(Path(path), describe_weights(receiver, Origin.on(link) if link else None))


def describe_weights(method: Method, told: Origin | None) -> dict[str, Any]:
    """A weights file's content.

    The origin that is `told` stands for that of weights whose link is unknown. If it describes a
    training, it also stands for that of each part that learns.
    """
    contents = {}
    for role, part in parts_with_weights(method).items():
        own = current_origin(part) or Origin()
        is_told = told is not None and (not own.link or (told.training and part.is_learning))
        origin = told if told and is_told else own
        training = origin.training or own.training or {"state": fingerprint(part)}
        design = origin.design or own.design or (told.design if told else None)
        contents[role] = _describe(part, replace(origin, training=training, design=design))
    return joined_weights(contents)


def parts_with_weights(method: Method) -> dict[str, Method]:
    parts = method.named_parts()
    return {role: part for role, part in parts.items() if not role or part.state_dict()}


def _describe(method: Method, origin: Origin) -> dict[str, Any]:
    """All of the origin's `training` but `seed` and `outcome` is the recipe."""
    options = _fixed(method, method.options.as_stored())
    described = {
        "link": origin.link,
        "link_settings": origin.link_settings,
        "receiver": method.name,
        "options": options,
        "depth": method.depth,
        "shared": method.is_shared,
    }
    how = {key: value for key, value in origin.training.items() if key not in ("seed", "outcome")}
    recipe = digest(json.dumps([described, how], sort_keys=True, default=str).encode())
    state = {name: tensor.detach().cpu().clone() for name, tensor in method.state_dict().items()}
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"the weights of {method.name} hold NaN or infinity")
    content = described | {"recipe": recipe, "training": origin.training, "state": state}
    design = {"design": origin.design.stored()} if origin.design else {}
    return weights_header(bool(design)) | content | design


def adopt(method: Method, content: Mapping[str, Any], path: Path | None, source: str = "") -> None:
    """Give an unfolded method of the right shape the weights in `content`, read from `path`."""
    for part in parts_with_weights(method).values():
        own = _content_for(part, content)
        part.load_state_dict(own["state"])
        trained_with = _fixed(part, part.options.former_values() | own["options"])
        part.options = part.options.replace(**trained_with, iterations=None)
        state, design = fingerprint(part), None
        named = source or str(path or f"{UNSAVED} {state}")
        if "design" in own:
            design = Design.from_stored(own["link"], own["design"], named if path else "")
        identity = own["link"], own["recipe"], digest(path.read_bytes()) if path else state
        records = own.get("link_settings", {}), own.get("training", {})
        part.origin = Origin(named, *identity, state, *records, design)
    method.eval()


def holds_weights_of(method: Method, content: Mapping[str, Any]) -> bool:
    # A class from a notebook or a script may since have moved into a module.
    names = method.name, f"__main__.{type(method).__qualname__}"
    return _content_for(method, content)["receiver"] in names


def load(path: Path, source: str, asked: MethodT) -> MethodT:
    """A new method of the class and options of `asked`, with the weights in the file."""
    whole, wanted = read_weights(path), f"{asked.part_kind}={asked.name}"
    content = _content_for(asked, whole)
    if not holds_weights_of(asked, whole):
        raise InputError(
            f"{path}: trained for {asked.part_kind}={content['receiver']}, not {asked.name}"
        )
    learned = {name.rpartition(".")[0] for name in content["state"]} & set(asked.learnables)
    try:
        method = type(asked)(**_options(content["options"], asked), iterations=content["depth"])
        adopt(method.unfold(learned, content["shared"]), content, path, source)
    except (InputError, RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())[:240]
        raise InputError(f"{path}: does not fit {wanted}: {reason}") from None
    set_depth(method, asked.options.iterations, str(path))
    return method


def _content_for(method: Method, content: Mapping[str, Any]) -> Mapping[str, Any]:
    role = "detector" if method.part_kind == "detector" else "estimator"
    return content["parts"][role] if "parts" in content else content


def set_depth(method: Method, wanted: int | None, source: str) -> None:
    """Run `wanted` steps, or the default number. Weights from `source` allow only fewer."""
    if wanted and not method.has_step:
        raise InputError(f"receiver.iterations={wanted}: {method.name} does not iterate")
    method.options = method.options.replace(iterations=wanted)
    if not method.is_unfolded:
        method.depth = method.default_iterations if wanted is None else wanted
    elif wanted is not None:
        if wanted > method.depth and not method.is_shared:
            raise InputError(
                f"receiver.iterations={wanted}, but {source} has only {method.depth} layers"
            )
        origin, method.depth = current_origin(method), wanted
        for part in method.learnables.values():
            part.truncate(wanted)
        method.origin = origin and replace(origin, state=fingerprint(method))


def _fixed(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `options` that belong to the weights."""
    return {key: value for key, value in options.items() if key not in method.options.free_keys}


def _options(trained: dict[str, Any], asked: Method) -> dict[str, Any]:
    trained = _fixed(asked, asked.options.former_values() | trained)
    defaults = asked.options.defaults()
    for key, value in asked.options:
        if key in trained and value != defaults.get(key) and value != trained[key]:
            raise InputError(f"it was trained with receiver.{key}={trained[key]}, not {value}")
    return asked.options.model_dump(exclude={"iterations"}) | trained
