"""Weights files: tensors and plain values only, so they load with `weights_only=True`."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfolded.errors import InputError
from unfolded.files import check_format, format_header, require_file, write_bytes
from unfolded.links.base import Link
from unfolded.receivers import receiver_class
from unfolded.receivers.base import MAX_ITERATIONS, Origin, Receiver

_VERSION = 1
_MAX_BYTES = 2**28
_FIELDS = {
    "link": str,
    "receiver": str,
    "depth": int,
    "shared": bool,
    "options": dict,
    "recipe": str,
    "state": dict,
}
PRETRAINED = Path(__file__).parent / "pretrained"


def save_tensors(path: Path, content: dict[str, Any]) -> None:
    # Through memory, so that a full disk is an ordinary OSError and leaves the old file whole.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    require_file(path, _MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            # torch does not verify checksums, so a flipped bit would go unnoticed.
            if sum(item.file_size for item in archive.infolist()) > _MAX_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise InputError(f"{path}: damaged, or not an unfolded {kind} file") from None
    return check_format(path, content, kind, version)


def save_weights(path: Path, link: Link, receiver: Receiver, training: dict[str, Any]) -> None:
    """`training` says how the weights were made. All but `seed` and `outcome` is their recipe."""
    described = {
        "link": link.name,
        "link_settings": link.model_dump(),
        "receiver": receiver.name,
        "options": receiver.options.model_dump(exclude={"iterations"}),
        "depth": receiver.depth,
        "shared": receiver.is_shared,
    }
    method = {key: value for key, value in training.items() if key not in ("seed", "outcome")}
    recipe = _digest(json.dumps([described, method], sort_keys=True, default=str).encode())
    state = {name: tensor.detach().cpu().clone() for name, tensor in receiver.state_dict().items()}
    content = described | {"recipe": recipe, "training": training, "state": state}
    save_tensors(path, format_header("weights", _VERSION) | content)


def make_receiver(
    name: str, *, weights: str | Path | None = None, link: Link | None = None, **options: Any
) -> Receiver:
    """The receiver called `name`, or your own as `package.module.Class`.

    It is classical without `weights`, which is a file or "pretrained" and brings its own depth
    and options. Give `link` to have the fit checked now; "pretrained" needs it.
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


def pretrained_receivers(link_name: str) -> list[str]:
    return sorted(path.stem.split("-")[1] for path in PRETRAINED.glob(f"{link_name}-*.pt"))


def _pretrained(receiver: Receiver, link: Link | None) -> Path:
    if link is None:
        raise InputError("weights='pretrained' needs the link: make_receiver(..., link=link)")
    shipped = pretrained_receivers(link.name)
    if receiver.name not in shipped:
        raise InputError(
            f"weights=pretrained: none ship for {receiver.name} on {link.name} "
            f"(they do for: {', '.join(shipped) or 'nothing'})"
        )
    return PRETRAINED / f"{link.name}-{receiver.name}.pt"


def _load(path: Path, source: str, asked: Receiver) -> Receiver:
    content = load_tensors(path, "weights", _VERSION)
    for key, kind in _FIELDS.items():
        if not isinstance(content.get(key), kind):
            raise InputError(f"{path}: damaged, its '{key}' is missing or of the wrong type")
    if content["receiver"] != asked.name:
        raise InputError(f"{path}: trained for receiver={content['receiver']}, not {asked.name}")
    depth, state = content["depth"], content["state"]
    if not 0 <= depth <= MAX_ITERATIONS or not all(
        isinstance(name, str) and isinstance(tensor, torch.Tensor) and tensor.isfinite().all()
        for name, tensor in state.items()
    ):
        raise InputError(f"{path}: damaged, it holds NaN, infinity or an impossible depth")
    try:
        receiver = type(asked)(**_options(content["options"], asked), iterations=depth)
        receiver.unfold(
            {name.rpartition(".")[0] for name in state} & set(asked.learnables), content["shared"]
        )
        receiver.load_state_dict(state)
    except (InputError, RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())[:240]
        raise InputError(f"{path}: does not fit receiver={asked.name}: {reason}") from None
    wanted = asked.options.iterations
    if wanted is not None and wanted > depth and not content["shared"]:
        raise InputError(f"receiver.iterations={wanted}, but {path} has only {depth} layers")
    receiver.options = receiver.options.replace(iterations=wanted)
    receiver.depth = depth if wanted is None else wanted
    for part in receiver.learnables.values():
        part.truncate(receiver.depth)
    receiver.origin = Origin(source, content["link"], content["recipe"], _digest(path.read_bytes()))
    return receiver


def _options(trained: dict[str, Any], asked: Receiver) -> dict[str, Any]:
    for key, value in asked.options:
        changed = value != type(asked.options).model_fields[key].default
        if key in trained and changed and value != trained[key]:
            raise InputError(f"it was trained with receiver.{key}={trained[key]}, not {value}")
    return asked.options.model_dump(exclude={"iterations"}) | trained


def _digest(content: bytes) -> str:
    # The letter keeps spreadsheets from reading the digits as a number.
    return "x" + hashlib.sha256(content).hexdigest()[:11]
