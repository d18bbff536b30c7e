"""`train`: unfold a receiver, train it, and meet the classical one on test blocks."""

import copy
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import astuple
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field
from torch import nn

from unfolded.dsp.random import seeded_layers
from unfolded.errors import InputError, unknown, unwarned, warn
from unfolded.evaluation.monte_carlo import Plan, Seed
from unfolded.evaluation.on_air import Emission, measure_emissions
from unfolded.evaluation.results import Results
from unfolded.evaluation.tally import Blocks
from unfolded.formats.tables import write_csv
from unfolded.links import make_link
from unfolded.links.base import Link
from unfolded.machine import WorkerCount
from unfolded.process import using_threads
from unfolded.receivers.making import untrained, with_options
from unfolded.reporting.designs import emissions_table, plot_design
from unfolded.reporting.learned import (
    LEARNED_COLUMNS,
    learned_values,
    plot_history,
    plot_learned,
    training_speed,
)
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tables import Table
from unfolded.reporting.tracking import Tracker, WandbSettings
from unfolded.runs.contenders import (
    Contender,
    GivenReceiver,
    make_contender,
    make_contenders,
    warn_of_misuse,
)
from unfolded.runs.curves import Setup, measure_curves, publish
from unfolded.runs.folder import claimed, with_its_weights
from unfolded.runs.keys import ReceiverKeys, SnrList, named_files, python_keys, snr_points
from unfolded.settings import plain
from unfolded.training.cluster import is_first_process
from unfolded.training.crew import Crew
from unfolded.training.job import Job
from unfolded.training.settings import TrainerSettings
from unfolded.unfolding.receiver import Receiver

_RUN_KEYS = ("out", "seed", "precision", "device", "threads", "workers", "wandb")
# A power is measured on some thousand symbols, which share their channels with the paper's.
_POWER_TOLERANCE = 0.03


class TrainKeys(ReceiverKeys):
    verb: ClassVar[str] = "train"

    trainer: TrainerSettings
    seed: Seed = 0
    workers: WorkerCount | None = None
    snr_db: SnrList | None = None
    blocks: Blocks | None = None
    baselines: tuple[str | dict[str, Any], ...] = ()
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    def check(self) -> None:
        super().check()
        if self.trainer.nodes > 1 and self.out is None:
            raise InputError("trainer.nodes above 1 needs out= on a disk that the nodes share")


class Training:
    """A training that has been checked. It works on a copy of the receiver."""

    def __init__(self, keys: TrainKeys, link: Link, contender: Contender) -> None:
        self.keys, self._link, self._start = keys, link, contender
        receiver = copy.deepcopy(contender.receiver)
        run = keys.seed, keys.precision, keys.device, keys.workers or 1
        self.job = Job(link, receiver, keys.trainer, *run)
        warn_of_misuse(contender.receiver, link)
        self._baselines = make_contenders(keys.baselines, link, keys.seed) if keys.baselines else []
        self.history: list[dict[str, float]] = []
        self.results = Results()
        self.emissions: Table | None = None

    @classmethod
    def from_keys(cls, keys: TrainKeys) -> Self:
        link = keys.make_link()
        return cls(keys, link, make_contender(keys.receiver_entry, link, keys.seed))

    @property
    def best_loss(self) -> float:
        return min(each["validation/loss"] for each in self.history if "validation/loss" in each)

    def run(self, folder: Path | None, say: Callable[[str], None] = lambda _: None) -> Receiver:
        """Return the receiver with its best weights. Only a run with a `folder` tests it."""
        self.job.check_machine()
        with using_threads(self.keys.threads):
            if self.job.is_distributed and not is_first_process():
                from unfolded.training.fit import fit

                self.history = fit(self.job, folder, lambda *_: None)
            elif folder is None:
                self._fit(None, None, say)
            else:
                link, start = self._link, self._start
                inputs = [*named_files(link), *start.sources]
                inputs += [source for each in self._baselines for source in each.sources]
                with claimed(folder, self.keys, (link, start.receiver.options), inputs) as tracker:
                    self._fit(folder, tracker, say)
                    self._report(folder, tracker, say)
                    self._test(folder, tracker)
            if self.keys.trainer.design and is_first_process():
                self._check_design()
        return self.job.receiver

    @cached_property
    def _designed(self) -> Link:
        """The link that the trained receiver belongs to."""
        if not self.keys.trainer.design:
            return self._link
        with unwarned():
            return self._link.replace(design=self.job.receiver)

    @cached_property
    def _emissions(self) -> tuple[dict[str, Emission], dict[str, Emission]]:
        with unwarned():
            paper = measure_emissions(self._link.replace(design=None))
            return paper, measure_emissions(self._designed)

    def _check_design(self) -> None:
        (paper, learned), limit = self._emissions, self.keys.trainer.papr_db
        for node, found in learned.items():
            if found.power > paper[node].power * (1 + _POWER_TOLERANCE):
                warn(
                    f"with the learned design, {node} sends a power of {found.power:.3g} instead "
                    f"of {paper[node].power:.3g}, so a comparison is not fair"
                )
            if limit and found.papr_db > limit:
                warn(
                    f"no design met trainer.papr_db={limit:g}: in the nearest, {node} has "
                    f"{found.papr_db:.2f} dB. Train for longer, or raise the limit."
                )

    def _fit(
        self, folder: Path | None, tracker: Tracker | None, say: Callable[[str], None]
    ) -> None:
        receiver = self.job.receiver
        learned = [p for p in receiver.parameters() if p.requires_grad]
        count = sum(p.numel() for p in learned if not nn.parameter.is_lazy(p))
        size = f"{receiver.depth} layers, {count} learned values"
        say(f"Training {receiver.name}: {size}, in {folder}")
        with (
            closing(Crew(self.job.workers)) if self.job.workers > 1 else nullcontext() as crew,
            progress_bar("training", self.keys.trainer.max_steps, "steps") as bar,
        ):
            # Lightning takes seconds to import, so it waits until the config has been accepted.
            from unfolded.training.fit import fit

            def report(record: dict[str, float], replayed: bool) -> None:
                # An offline run's file may have lost its end in a crash; a server has it all.
                if tracker and not (replayed and tracker.has_history):
                    tracker.log(record)
                if "validation/loss" in record:
                    text = f"validation loss {record['validation/loss']:.4f}"
                    bar.set_postfix_str(text, refresh=False)
                    if not replayed:
                        say(f"  step {record['step']:>5}  {text}")
                bar.update(record["step"] - bar.n)

            self.history = fit(self.job, folder, report, crew)

    def _report(self, folder: Path, tracker: Tracker, say: Callable[[str], None]) -> None:
        history, trained = self.history, self.job.receiver
        speed, drawing = training_speed(history)
        say(f"{speed:.1f} steps a second, of which {drawing:.0%} goes to making data")
        columns = list(dict.fromkeys(key for record in history for key in record))
        rows = [[record.get(key, "") for key in columns] for record in history]
        write_csv(folder / "training.csv", columns, rows)
        learned = learned_values(self._link, trained)
        write_csv(folder / "learned.csv", LEARNED_COLUMNS, learned)
        title = f"{trained.name} on {self._link.name}"
        plots = [plot_history(folder / "training", history, title)]
        plots += [plot_learned(folder / "learned", learned, title)] if learned else []
        if self.keys.trainer.design:
            plots.append(plot_design(folder / "design", self._designed))
            heading = "The paper's design, then the learned one"
            self.emissions = emissions_table(heading, *self._emissions)
            nodes = [
                [node, label, *astuple(found)]
                for label, emissions in zip(("paper", "learned"), self._emissions, strict=True)
                for node, found in emissions.items()
            ]
            write_csv(folder / "design.csv", ["node", "design", *Emission.__annotations__], nodes)
        speeds = {"steps_a_second": speed, "data_share": drawing}
        tracker.summarise({"validation/best_loss": self.best_loss} | speeds)
        tracker.table("learned_values", LEARNED_COLUMNS, learned)
        tracker.plots(plots)
        tracker.weights(folder / "weights.pt")

    def _test(self, folder: Path, tracker: Tracker) -> None:
        keys, link = self.keys, self._link
        with seeded_layers(keys.seed):
            classical = untrained(self._start.receiver, self.job.receiver)
        blocks = keys.blocks or 4 * link.batch_size
        plan = Plan(blocks=blocks, seed=keys.seed, precision=keys.precision, device=keys.device)
        setups = [Setup(self._designed, self.job.receiver, plan), Setup(link, classical, plan)]
        for baseline in self._baselines:
            other = baseline.receiver
            if any(baseline.sources) or other.name != classical.name or other.options.changes():
                setups.append(Setup(link, other, plan))
        levels = list(dict.fromkeys(keys.snr_db or snr_points(link, 4)[1:]))
        self.results = measure_curves(setups, levels, folder, keys.workers)
        publish(folder, self.results, tracker)


def train(link: Link | str, receiver: GivenReceiver, **keys: Any) -> Receiver:
    """Unfold a receiver into layers, and train their values on blocks that the link simulates.

    Every step draws new blocks, so there is no data set to prepare.

    Args:
        link: A link, or its name.
        receiver: A name, a class, an instance or a `chain`. If it has weights, as "name:weights"
            does, training continues from them. An instance that you pass is left as it was.
        **keys: The `trainer.` keys without their prefix, such as `max_steps`, `learning_rate` and
            `snr_db=(lowest, highest)` in dB. `iterations` is the number of layers, and
            `learn=["detector"]` trains only that part of a chain. `design=True` also learns the
            transmitter, which `link.replace(design=trained)` then uses. `out` is a folder for the
            run, from which an interrupted run continues; without it, nothing is written. The others
            are `seed`, `precision`, `device`, `threads`, `workers` and `wandb`.

    Returns:
        A new receiver in evaluation mode, with the weights that did best on the validation blocks.

    Examples:
        >>> vi = train("multi_relay", "vi", iterations=2, max_steps=2, validation_batches=1)
        >>> vi.depth
        2
    """
    link = link if isinstance(link, Link) else make_link(link)
    keys = python_keys(keys)
    known = [*TrainerSettings.model_fields, *_RUN_KEYS, "iterations"]
    for key in set(keys) - set(known):
        raise unknown("key of train", key, known)
    run = {key: keys.pop(key) for key in _RUN_KEYS if key in keys}
    with with_its_weights(run.get("out")):
        start = make_contender(receiver, link, Plan(seed=run.get("seed", 0)).seed)
    if "iterations" in keys:
        depth = {"iterations": plain(keys.pop("iterations"))}
        start = Contender(with_options(start.receiver, **depth), start.keys | depth, start.weights)
    checked = TrainKeys.of(link, start, trainer=TrainerSettings(**keys), **run)
    return Training(checked, link, start).run(Path(checked.out) if checked.out else None)
