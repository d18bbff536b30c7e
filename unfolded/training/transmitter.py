"""Training a link's design: where it starts, and the limit on its peaks."""

from typing import Any

import torch
from torch import Tensor

from unfolded.errors import InputError
from unfolded.evaluation.on_air import emitted
from unfolded.links.base import Link
from unfolded.links.design import TrainableDesign, declared_by
from unfolded.links.emissions import mean_peak_ratio_db
from unfolded.training.settings import TrainerSettings
from unfolded.unfolding.receiver import Receiver

# A training step measures the peaks on few symbols, so it aims this far below the limit.
_SYMBOLS_A_STEP, _MARGIN_DB = 256, 0.1
# On validation blocks, a design past the limit is worse than any within it.
_PAST_THE_LIMIT = 100.0


def at_start(link: Link) -> Link:
    """`link` with the design from which training starts: its own, or the paper's."""
    return link if link.design_in_use else link.replace(design={})


def check_design(link: Link, receiver: Receiver, settings: TrainerSettings) -> None:
    receiver.check(at_start(link))
    if not receiver.teaches_designs:
        raise InputError(
            f"receiver={receiver.name} runs on a design, but passes no gradient back to it. "
            "Learn the design with receiver=soft."
        )
    if settings.papr_db is not None and not emitted(link, 1):
        raise InputError(f"trainer.papr_db: link={link.name} does not call `radiate` in `transmit`")


def trainable_design(link: Link) -> TrainableDesign:
    start = at_start(link).design_in_use
    assert start is not None
    rules = {name: (each.kind, each.pace) for name, each in declared_by(type(link)).items()}
    return TrainableDesign(start, rules)


def peak_penalty(link: Link, limit_db: float, step: int, device: torch.device) -> Tensor:
    """The dB by which the nodes' mean peak-to-average ratios pass the limit."""
    levels = _peaks_db(link, _SYMBOLS_A_STEP, split="train", step=step, device=device)
    return (levels - limit_db + _MARGIN_DB).relu().sum()


def peak_verdict(link: Link, limit_db: float) -> float:
    """What the limit adds to the validation loss."""
    excess = float(_peaks_db(link).max()) - limit_db
    return _PAST_THE_LIMIT + excess if excess > 0 else 0.0


def _peaks_db(link: Link, *symbols: int, **keys: Any) -> Tensor:
    nodes = emitted(link, *symbols, **keys).values()
    return torch.stack([mean_peak_ratio_db(samples, link.grid[1]) for samples in nodes])
