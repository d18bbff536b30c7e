"""The same work on two checkouts, at two sizes, or on two numbers of workers."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded.errors import InputError, warn

HERE = Path(__file__).parents[2]
_SCRIPT = Path(__file__).with_name("portable.py")


@dataclass(frozen=True)
class Task:
    """One of the kinds of work in `portable`, and its arguments."""

    kind: str
    given: Any

    def seconds(self, root: Path, repeats: int) -> tuple[list[float], float | None]:
        """Return the seconds that each repeat took, and what the work returned."""
        if self.kind != "command":
            seconds, result = json.loads(self._run(root, repeats)[1].splitlines()[-1])
            return seconds, result
        return [self._run(root, 1)[0] for _ in range(min(repeats, 3))], None

    def _run(self, root: Path, repeats: int) -> tuple[float, str]:
        script = [sys.executable, str(_SCRIPT), str(root.resolve())]
        command = [*script, str(repeats), self.kind, json.dumps(self.given)]
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"{root} failed at {self.given}: {done.stderr.strip()[-300:]}")
        return time.perf_counter() - began, done.stdout


@dataclass(frozen=True)
class Pair:
    """`target` is a speed-up over the baseline's checkout. With `smaller`, both sides run here,
    and it is the most by which the time may grow. With `slower`, it is the speed-up over that."""

    task: Task
    target: float
    smaller: Task | None = None
    slower: Task | None = None

    def measure(self, baseline: Path | None, repeats: int) -> list[str]:
        ours, result = self.task.seconds(HERE, repeats)
        if self.smaller:
            theirs, _ = self.smaller.seconds(HERE, repeats)
            ratio, results = statistics.median(ours) / statistics.median(theirs), ""
            target = f"at most {self.target:g}, {'met' if ratio <= self.target else 'missed'}"
        elif root := HERE if self.slower else baseline:
            try:
                theirs, other = (self.slower or self.task).seconds(root, repeats)
            except InputError as error:  # an older checkout may lack the link
                warn(str(error))
                return [_milliseconds(ours), "failed", "", "", ""]
            ratio = statistics.median(theirs) / statistics.median(ours)
            results = "" if result is None else f"{result:.4f} and {other:.4f}"
            target = f"{self.target:g}, {'met' if ratio >= self.target else 'missed'}"
        else:
            return [_milliseconds(ours), "", "", "", ""]
        return [_milliseconds(ours), _milliseconds(theirs), f"{ratio:.3g}", target, results]


def _milliseconds(seconds: list[float]) -> str:
    middle, low, high = (float(f"{1e3 * f(seconds):.3g}") for f in (statistics.median, min, max))
    return f"{middle:g} ({low:g} to {high:g})"


def _soft(name: str, **settings: Any) -> Task:
    return Task("receiving", {"name": name} | settings)


_WIDE = {"subcarriers": 1024, "pilots": 256, "cyclic_prefix": 160}
_LONG = {"profile": "tdl_c", "delay_spread_ns": 300, "sample_rate_hz": 15.36e6}
# Over release 1.1.0: without gradients, and with them.
_SPEED_UPS = {
    "multi_relay": (1, 1),
    "mobile_relay": (1, 1),
    "sfbc_relay": (2, 2),
    "ofdma_uplink": (1.5, 1),
    "single_carrier_relay": (1.5, 1),
    "mimo_uplink": (1, 1),
}
_SLOT = {"subcarriers": 96, "cyclic_prefix": 7}


def _taps(each_hop: int) -> Task:
    taps = {"taps_sr": [each_hop] * 2, "taps_rd": [each_hop + 1] * 2}
    return _soft("multi_relay", **_WIDE, profile="uniform", **taps)


def _step(name: str, link_name: str) -> Pair:
    return Pair(Task("training", {"name": name, "link_name": link_name}), _SPEED_UPS[link_name][1])


def _first_block(tones: int) -> Task:
    return Task("first_block", {"users": 2, "antennas": 4, "subcarriers": tones})


def _on_two_workers(target: float, *command: str) -> Pair:
    two, one = (
        Task(
            "command",
            [*command, "receiver=soft", "wandb.mode=disabled", "threads=1", f"workers={n}"],
        )
        for n in (2, 1)
    )
    return Pair(two, target, slower=one)


PAIRS = {
    "evaluate_2_workers": _on_two_workers(1.7, "evaluate", "weights=pretrained", "blocks=25000"),
    "train_2_workers": _on_two_workers(1.6, "train"),
    "soft_long_channel": Pair(_soft("multi_relay", **_WIDE, **_LONG), 1),
    **{f"soft_{link}": Pair(_soft(link), targets[0]) for link, targets in _SPEED_UPS.items()},
    **{f"step_{name}": _step(name, "multi_relay") for name in ("vi", "soft")},
    **{f"step_soft_{link}": _step("soft", link) for link in _SPEED_UPS if link != "multi_relay"},
    "tiny_evaluate": Pair(Task("command", ["evaluate", "snr_db=10", "blocks=8"]), 1),
    "demo": Pair(Task("command", ["demo"]), 1),
    "lmmse_3276_over_408": Pair(_first_block(3276), 12, _first_block(408)),
    "taps_80_over_8": Pair(_taps(40), 30, _taps(4)),
    "tones_1280_over_128": Pair(
        _soft("multi_relay", subcarriers=1280, pilots=160), 15, _soft("multi_relay")
    ),
    "antennas_80_over_8": Pair(
        _soft("mimo_uplink", **_SLOT, antennas=80), 15, _soft("mimo_uplink", **_SLOT, antennas=8)
    ),
}
