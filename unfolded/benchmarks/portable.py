"""Work that any release can do, timed in a process of its own: portable.py ROOT REPEATS KIND JSON

It takes the package from the checkout at ROOT, and so uses nothing that release 1.0.0 lacks.
"""

import ctypes
import importlib.util
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Timed = tuple[Callable[[], float], int]


def use_checkout(root: Path) -> None:
    sys.path[0] = str(root)
    configs = root / "conf" / "__init__.py"
    if configs.exists() and (
        spec := importlib.util.spec_from_file_location("unfolded.conf", configs)
    ):
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)


def receiving(name: str, **settings: Any) -> Timed:
    """Shipped `soft` in the middle of the link's SNR range. Returns its bit error rate."""
    import torch

    import unfolded

    link = unfolded.make_link(name, **settings)
    weights = None if name == "mimo_uplink" else "pretrained"
    receiver = unfolded.make_receiver("soft", weights=weights, link=link)
    observation, truth = link.draw(link.batch_size, sum(link.snr_range_db) / 2)
    run = torch.no_grad()(lambda: unfolded.score(receiver(observation)[-1], truth)["ber"])
    return run, link.batch_size


def first_block(**settings: Any) -> Timed:
    """`lmmse` on one block of a new `mimo_uplink`, which first has to fit its prior."""
    import torch

    import unfolded

    @torch.no_grad()
    def run() -> float:
        observation, truth = unfolded.make_link("mimo_uplink", **settings).draw(1, 10.0)
        return unfolded.score(unfolded.make_receiver("lmmse")(observation)[-1], truth)["nmse_db"]

    return run, 1


def training(name: str, link_name: str = "multi_relay") -> Timed:
    """Both passes of a step, on a quarter of a batch, at up to four SNRs. Returns its loss."""
    import torch

    import unfolded
    from unfolded.training.losses import deep_loss

    link, receiver = unfolded.make_link(link_name), unfolded.make_receiver(name).unfold()
    blocks, (low, high) = max(1, link.batch_size // 4), link.snr_range_db
    groups = min(4, blocks)
    levels = low + (high - low) * (torch.arange(groups) + 0.5) / groups
    levels = levels.repeat_interleave(blocks // groups)
    observation, truth = link.draw(len(levels), levels, split="train")

    def run() -> float:
        loss = deep_loss(receiver(observation), truth, "bits", groups)
        loss.backward()
        return loss.item()

    return run, 1


def main(root: str, repeats: str, kind: str, given: str) -> int:
    use_checkout(Path(root))
    if kind == "command":  # its parent holds the clock
        return int(importlib.import_module("unfolded.cli.main").main(json.loads(given)))
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-1, 2**29)  # as every release's command does
        mallopt(-3, 2**25)
    works: dict[str, Callable[..., Timed]] = {
        work.__name__: work for work in (receiving, first_block, training)
    }
    run, count = works[kind](**json.loads(given))
    result, seconds = run(), []
    for _ in range(int(repeats)):
        began = time.perf_counter()
        run()
        seconds.append((time.perf_counter() - began) / count)
    print(json.dumps([seconds, result]))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
