"""Small links, and helpers that several test files share."""

import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import torch

from unfolded import make_link
from unfolded.cli.configs import Composer, resolve
from unfolded.cli.sources import searching
from unfolded.errors import unwarned
from unfolded.receivers import RECEIVERS

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
NO_WANDB = "wandb.mode=disabled"
_MOST_WORK_S, _MOST_IDLE_S = 600, 120

SMALL = {
    "multi_relay": {"subcarriers": 32, "pilots": 8},
    "mobile_relay": {
        "subcarriers": 64,
        "cyclic_prefix": 8,
        "taps_sr": 2,
        "taps_rd": 3,
        "sample_rate_hz": 1e6,
    },
    "sfbc_relay": {"subcarriers": 64},
    "ofdma_uplink": {
        "subcarriers": 64,
        "users": 2,
        "taps": 3,
        "symbols": 16,
        "overlap": 2,
        "doppler_hz": 5e3,
        "pilot_power": 0.2,
    },
    "single_carrier_relay": {"block_length": 16, "pilots": 4, "taps": 2, "data_blocks": 10},
    "mimo_uplink": {
        "users": 2,
        "antennas": 4,
        "subcarriers": 32,
        "cyclic_prefix": 3,
        "symbols": 6,
        "pilot_symbols": [1, 4],
        "subcarrier_spacing_hz": 120e3,
    },
}
RELAYS = [name for name in SMALL if name != "mimo_uplink"]
# These need pilots on tones of their own.
INTERPOLATING = ("ls_linear", "cnn")

PAIRS = [
    (link, name)
    for link in SMALL
    for name, kind in RECEIVERS.items()
    if isinstance(make_link(link), kind.links) and (link, name) != ("mobile_relay", "ls_linear")
]


def small_link(name, receiver=None, **changes):
    if name == "ofdma_uplink" and receiver in ("fdm_pilots", *INTERPOLATING):
        changes = {"training": "multiplexed", "multiplexed_pilots": 4} | changes
    with unwarned():
        return make_link(name, **SMALL[name] | changes)


def odd_design(link, seed=0):
    """`link` with values far from the paper's, as an optimiser might leave them."""
    random, values = np.random.default_rng(seed), {}
    for name, start in link.design_start.items():
        if np.iscomplexobj(start):
            values[name] = start + random.normal(size=(*start.shape, 2)) @ [0.3, 0.3j]
        else:
            values[name] = start * np.exp(-random.random(start.shape))
    with unwarned():
        return link.replace(design=values)


def run(receiver, observation, truth):
    return receiver(observation, truth) if receiver.needs_truth else receiver(observation)


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.complex128, generator=generator)


def close(found, wanted, tolerance=1e-6):
    """Equal to within `tolerance` of the wanted values' root mean square."""
    found, wanted = (
        part.detach().resolve_conj().numpy() if torch.is_tensor(part) else np.asarray(part)
        for part in (found, wanted)
    )
    assert found.shape == wanted.shape
    scale = np.sqrt(np.mean(np.abs(wanted) ** 2))
    error = np.abs(found - wanted).max()
    assert error <= tolerance * scale + 1e-14, f"off by {error:.3g}, at a scale of {scale:.3g}"


def nearest(link, symbols):
    points = link.constellation.points
    return points[np.argmin(np.abs(symbols[..., None] - points), -1)]


def dft(size):
    return np.fft.fft(np.eye(size), norm="ortho")


def start_command(*arguments, cwd, **options):
    command = [sys.executable, "-m", "unfolded", *map(str, arguments)]
    # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    return subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def run_command(*arguments, cwd, status=0, **options):
    process = start_command(*arguments, cwd=cwd, **options)
    printed = wait_for(process)
    assert process.returncode == status, printed
    return printed


def wait_for(process, condition=lambda: False):
    """Wait until `condition` holds, or until `process` ends; then return what it printed.

    No limit on the wall clock decides, since that would depend on the machine's load. A process
    fails once its family has used too much processor time, or none at all for a long while.
    """
    used, last_work = {}, time.monotonic()
    while not condition():
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=0.02)[0]
        before, family = sum(used.values()), []
        with contextlib.suppress(psutil.Error):
            family = [first := psutil.Process(process.pid), *first.children(recursive=True)]
            used |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
        last_work = time.monotonic() if sum(used.values()) > before else last_work
        if sum(used.values()) > _MOST_WORK_S or time.monotonic() - last_work > _MOST_IDLE_S:
            for each in family:
                each.kill()
            raise AssertionError(f"{process.args} does not end:\n{process.communicate()[0]}")
    return None


def wandb_records(folder, pattern="wandb/offline-run-*"):
    """The records of each offline W&B run under `folder`, read from its LevelDB-style log."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for path in sorted(Path(folder).glob(f"{pattern}/*.wandb")):
        raw, position, pending, records = path.read_bytes(), 7, b"", []
        while position + 7 <= len(raw):
            if (left := -position % 32768) < 7 and left:
                position += left
                continue
            length, kind = (
                int.from_bytes(raw[position + 4 : position + 6], "little"),
                raw[position + 6],
            )
            pending += raw[position + 7 : position + 7 + length]
            position += 7 + length
            if kind in (1, 4) and position <= len(raw):  # a whole record, or its last piece
                records.append(Record.FromString(pending))
                pending = b""
        runs.append(records)
    return runs


def composed(verb, *overrides):
    """The keys that the command would run with."""
    with searching(verb):
        return resolve(Composer(verb).compose(overrides))
