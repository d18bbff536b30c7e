"""`unfolded train`, and `unfolded demo`, which is `train` with a config of its own."""

import os
from functools import cached_property
from pathlib import Path

from unfolded.cli.display import progress_bars
from unfolded.cli.evaluate import run_curves
from unfolded.cli.folder import claimed
from unfolded.cli.verb import SnrList, WithReceiver
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Blocks, Plan, Seed
from unfolded.evaluation.results import write_csv
from unfolded.evaluation.tracking import Tracker, WandbSettings
from unfolded.receivers.base import Receiver
from unfolded.training.job import Job
from unfolded.training.learned import (
    LEARNED_COLUMNS,
    learned_values,
    plot_history,
    plot_learned,
    training_speed,
)
from unfolded.training.settings import TrainerSettings
from unfolded.training.weights import make_receiver


class Train(WithReceiver):
    trainer: TrainerSettings
    seed: Seed
    snr_db: SnrList | None
    blocks: Blocks | None
    baselines: tuple[str, ...]
    wandb: WandbSettings

    def check(self) -> None:
        super().check()
        _ = self.job, self.rivals
        if self.trainer.nodes > 1 and self.out is None:
            raise InputError("trainer.nodes above 1 needs out= on a disk that the nodes share")

    def check_sweep(self) -> None:
        if self.job.is_distributed:
            raise InputError("trainer.devices and trainer.nodes must be 1 in a sweep's jobs")

    @cached_property
    def job(self) -> Job:
        link, receiver = self.built_link, self.built_receiver
        return Job(link, receiver, self.trainer, self.seed, self.precision, self.device)

    @cached_property
    def rivals(self) -> list[Receiver]:
        """The same receiver, classical and at its usual depth, and the `baselines`."""
        link, receiver = self.built_link, self.built_receiver
        options = receiver.options.model_dump(exclude={"iterations"})
        others = [name for name in dict.fromkeys(self.baselines) if name != receiver.name]
        classical = make_receiver(receiver.name, link=link, **options)
        return [classical, *(make_receiver(name, link=link) for name in others)]

    def run(self, folder: Path) -> None:
        if self.job.is_distributed and not _is_first_process():
            from unfolded.training.fit import fit

            fit(self.job, folder, lambda *_: None)
            return
        link = self.built_link
        with claimed(folder, self, self.input_files()) as tracker:
            history = self._fit(folder, tracker)
            trained = self.job.best_receiver(folder)
            self._report(folder, history, trained, tracker)
            blocks = self.blocks or 4 * link.batch_size
            plan = Plan(blocks=blocks, seed=self.seed, precision=self.precision, device=self.device)
            levels = self.snr_db or self.snr_points(4)[1:]
            run_curves(folder, link, [trained, *self.rivals], levels, plan, tracker)
            print(f"Weights: {folder / 'weights.pt'}")

    def _fit(self, folder: Path, tracker: Tracker) -> list[dict[str, float]]:
        # Lightning takes seconds to import, so it waits until the config has been accepted.
        from unfolded.training.fit import fit

        count = sum(p.numel() for p in self.job.receiver.parameters() if p.requires_grad)
        name, depth = self.job.receiver.name, self.job.receiver.depth
        print(f"Training {name}: {depth} layers, {count} learned values, in {folder}", flush=True)
        with progress_bars() as bars:
            bar = bars.add_task("training", total=self.trainer.max_steps)

            def report(record: dict[str, float], replayed: bool) -> None:
                bars.update(bar, completed=record["step"])
                # An offline run's file may have lost its end in a crash; a server has it all.
                if tracker.is_offline or not replayed:
                    tracker.log(record)
                if "validation/loss" in record and not replayed:
                    loss = record["validation/loss"]
                    print(f"  step {record['step']:>5}  validation loss {loss:.4f}", flush=True)

            return fit(self.job, folder, report)

    def _report(
        self, folder: Path, history: list[dict[str, float]], trained: Receiver, tracker: Tracker
    ) -> None:
        speed, drawing = training_speed(history)
        print(f"{speed:.1f} steps a second, of which {drawing:.0%} goes to making data")
        columns = list(dict.fromkeys(key for record in history for key in record))
        rows = [[record.get(key, "") for key in columns] for record in history]
        write_csv(folder / "training.csv", columns, rows)
        learned = learned_values(self.built_link, trained)
        write_csv(folder / "learned.csv", LEARNED_COLUMNS, learned)
        title = f"{trained.name} on {self.built_link.name}"
        plots = [plot_history(folder / "training", history, title)]
        plots += [plot_learned(folder / "learned", learned, title)] if learned else []
        best = min(record["validation/loss"] for record in history if "validation/loss" in record)
        tracker.summarise(
            {"validation/best_loss": best, "steps_a_second": speed, "data_share": drawing}
        )
        tracker.table("learned_values", LEARNED_COLUMNS, learned)
        tracker.plots(plots)
        tracker.weights(folder / "weights.pt")


def _is_first_process() -> bool:
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)
