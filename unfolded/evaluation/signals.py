"""Blocks of signals in .npz and .mat files, for other tools to write and to read."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import InputError, warn
from unfolded.evaluation.monte_carlo import Plan, draw_batches, estimates_of
from unfolded.evaluation.plausibility import misfits
from unfolded.formats.arrays import ArrayFile, write_arrays
from unfolded.formats.versions import check_version
from unfolded.links.base import SNR_LIMITS_DB, Link
from unfolded.links.blocks import Channels, Observation, take
from unfolded.unfolding.receiver import Receiver

_VERSION = 1
# Keeps every variable under the 2 GB of a MATLAB v5 file.
_MAX_VALUES = 2**26
# The receiver's prior is the user's choice. Other settings say what the samples mean.
_STATISTICS = (
    *("doppler", "profile", "delay_spread", "oversampling", "taps"),
    *("speed", "carrier", "clusters", "angle_spread", "channel_", "rician", "path_delays"),
    *("frequency_offset", "timing_offset", "relay_backoff"),
)
# The second is for a receiver that finds the scale itself; its square must fit single precision.
_LARGEST_SAMPLE, _LARGEST_AT_ANY_SCALE = 1e4, 1e15


def check_size(link: Link, blocks: int, where: str) -> None:
    _, truth = link.draw(1, 0.0)
    most = _MAX_VALUES // max(part.numel() for part in (truth.bits, *truth.channels.values()))
    if blocks > most:
        raise InputError(f"{where}: {blocks} blocks are past this link's limit of {most} a file")


def simulate(path: Path, link: Link, snr_db: float, plan: Plan, blocks: int) -> None:
    """Write the blocks that `evaluate` would draw with this plan."""
    batches = (
        {
            "samples": observation.samples,
            "pilots": observation.pilots,
            "noise_variance": observation.noise_variance,
            "bits": truth.bits.to(torch.uint8),
            "symbols": truth.symbols,
            **_named(truth.channels),
            **({f"{k}_offset": x for k, x in vars(truth.offsets).items()} if truth.offsets else {}),
            **({} if truth.messages is None else {"messages": truth.messages.to(torch.uint8)}),
        }
        for observation, truth in draw_batches(link, snr_db, plan, blocks)
    )
    noise = link.noise_variance(torch.tensor([snr_db], dtype=torch.float64))
    _write(path, link, batches, _design(link, noise))


def detect(path: Path, observation: Observation, receiver: Receiver, device: str) -> None:
    """Write the receiver's final estimates."""

    def batch(first: int) -> dict[str, Tensor]:
        part = take(observation, slice(first, first + observation.link.batch_size))
        tensors = (tensor.to(device) for tensor in (part.samples, part.pilots, part.noise_variance))
        estimate = estimates_of(receiver, Observation(part.link, *tensors), None)[-1]
        found = {}
        if receiver.gives_symbols:
            found = {"bits": estimate.bits.to(torch.uint8), "llr": estimate.llr}
            found |= {"symbols": estimate.symbols, "variance": estimate.variance}
            if code := observation.link.channel_code:
                found["messages"] = code.decode(estimate.llr).to(torch.uint8)
        if estimate.channel_variance is not None:
            found["channel_variance"] = estimate.channel_variance
        return found | estimate.conditions | _named(estimate.channels)

    receiver.to(device)
    starts = range(0, len(observation.samples), observation.link.batch_size)
    _write(path, observation.link, map(batch, starts))


def read_observation(path: Path, link: Link, precision: str, is_told: bool = True) -> Observation:
    """`samples`, `pilots` and `noise_variance`. The last two may be given once for all blocks.

    A receiver that is not told the noise needs no `noise_variance`, and takes any scale.
    """
    file = ArrayFile(path)
    if "format_version" in file.names:
        check_version(path, int(file.read("format_version").real.flat[0]), _VERSION)
    if "link_json" in file.names:
        _check_link(file, link)
    samples = file.read("samples")
    blocks = max(1, samples.size // math.prod(link.sample_shape))
    own_pilots = link.draw(1, 0.0, precision="double")[0].pilots
    samples = _shaped(path, "samples", samples, link.sample_shape, blocks)
    check_size(link, blocks, str(path))
    pilots = _shaped(path, "pilots", file.read("pilots"), tuple(own_pilots.shape[1:]), blocks)
    noise = _noise(file, link, blocks) if is_told else np.full(1, np.nan)
    largest = _LARGEST_SAMPLE if is_told else _LARGEST_AT_ANY_SCALE
    if np.abs(samples).max() > largest or np.abs(pilots).max() > _LARGEST_SAMPLE:
        raise InputError(f"{path}: values are far too large; scale them to a channel of unit power")
    if not link.accepts_any_pilots and not np.allclose(pilots, own_pilots.numpy(), atol=1e-4):
        raise InputError(f"{path}: 'pilots' differ from the fixed pilots of {link.name}")
    _check_design(file, link, float(noise.real.flat[0]))
    dtype = torch.complex64 if precision == "single" else torch.complex128
    pilots = pilots[:1] if (pilots == pilots[:1]).all() else pilots
    tensors = (
        torch.tensor(np.ascontiguousarray(part), dtype=dtype) for part in (samples, pilots, noise)
    )
    received, known, variance = (tensor.expand(blocks, *tensor.shape[1:]) for tensor in tensors)
    observation = Observation(link, received, known, variance.real.contiguous())
    other = ", or use receiver=adaptive" * (link.antenna_count == 1)
    for misfit in misfits(observation) if is_told else ():
        warn(f"{path}: {misfit}{other}.")
    return observation


def _noise(file: ArrayFile, link: Link, blocks: int) -> np.ndarray:
    if "noise_variance" not in file.names and link.antenna_count == 1:
        raise InputError(
            f"{file.path}: no variable 'noise_variance'. receiver=adaptive needs none."
        )
    noise = _shaped(file.path, "noise_variance", file.read("noise_variance"), (), blocks)
    low, high = (link.noise_at_0_db * 10 ** (-limit / 10) for limit in SNR_LIMITS_DB[::-1])
    if noise.imag.any() or noise.real.min() < 0.99 * low or noise.real.max() > 1.01 * high:
        raise InputError(
            f"{file.path}: 'noise_variance' must be real, from {low:g} to {high:g} (not dB)"
        )
    return noise


def _shaped(
    path: Path, name: str, values: np.ndarray, each: tuple[int, ...], blocks: int
) -> np.ndarray:
    """`values` as (blocks or 1, *each). MATLAB adds and drops axes of length 1 as it likes."""
    for rows in (blocks, 1):
        if [n for n in values.shape if n != 1] == [n for n in (rows, *each) if n != 1]:
            return values.reshape(rows, *each).astype(np.result_type(values, np.complex64))
    wanted = ", ".join(map(str, ("blocks" if name == "samples" else blocks, *each)))
    raise InputError(
        f"{path}: '{name}' has the shape {values.shape}, but this link needs ({wanted})"
    )


def _check_link(file: ArrayFile, link: Link) -> None:
    try:
        saved = dict(json.loads(file.read("link_json").astype(np.uint8).tobytes()))
        saved = ({"design": None} if link.is_designed else {}) | saved
    except (ValueError, TypeError):
        raise InputError(f"{file.path}: 'link_json' is damaged") from None
    for key, value in json.loads(_describe(link)).items():
        if key == "design" and link.is_designed and saved.get(key):
            continue  # its file may have moved, so `_check_design` compares the values
        if saved.get(key, value) != value and key != "snr_as":
            name = "link" if key == "name" else f"link.{key}"
            message = f"{file.path} was made with {name}={saved[key]}, not {value}"
            if not key.startswith(_STATISTICS):
                raise InputError(message)
            warn(message)


def _design(link: Link, noise_variance: Tensor) -> dict[str, np.ndarray]:
    values = link.transmitter(noise_variance) if link.is_designed else {}
    return {f"design_{name}": value.resolve_conj().numpy() for name, value in values.items()}


def _check_design(file: ArrayFile, link: Link, noise_variance: float) -> None:
    for name, own in _design(link, torch.tensor([noise_variance], dtype=torch.float64)).items():
        saved = file.read(name).ravel() if name in file.names else own.ravel()
        known = ~np.isnan(own.ravel())  # a relay's gain follows the noise, which may be unknown
        if saved.size != own.size or not np.allclose(saved[known], own.ravel()[known], 1e-4, 1e-6):
            raise InputError(
                f"{file.path}: '{name}' differs from that of link.design={link.design}"
            )


def _describe(link: Link) -> str:
    return json.dumps({"name": link.name} | link.model_dump())


def _named(channels: Channels) -> dict[str, Tensor]:
    return {f"channel_{name}": taps for name, taps in channels.items()}


def _write(
    path: Path,
    link: Link,
    batches: Iterable[Mapping[str, Tensor]],
    design: Mapping[str, np.ndarray] | None = None,
) -> None:
    parts = [
        {name: value.cpu().resolve_conj().numpy() for name, value in b.items()} for b in batches
    ]
    arrays = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    arrays |= design or {}
    described = np.frombuffer(_describe(link).encode(), np.uint8)
    write_arrays(path, arrays | {"link_json": described, "format_version": np.int32(_VERSION)})
