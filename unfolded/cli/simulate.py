"""`unfolded simulate`."""

from pathlib import Path

from unfolded.channels.arrays import check_writable
from unfolded.cli.verb import OnLink, Text
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Blocks, Plan, Seed, Snr
from unfolded.evaluation.signals import check_size, simulate


class WritesFile(OnLink):
    output: Text | None

    def check(self) -> None:
        super().check()
        if self.output is not None:
            check_writable(Path(self.output))

    def check_sweep(self) -> None:
        if self.output is not None and Path(self.output).is_absolute():
            raise InputError("in a sweep, output= must be relative: each job writes in its folder")

    def target(self, folder: Path, default: str) -> Path:
        """`output` lies in the run's folder if there is one: with `out`, or in a sweep."""
        if self.output is None:
            return folder / default
        return folder / self.output if self.out or folder.exists() else Path(self.output)


class Simulate(WritesFile):
    snr_db: Snr
    blocks: Blocks | None
    seed: Seed

    def check(self) -> None:
        super().check()
        check_size(self.built_link, self.blocks or 1, "blocks")

    def run(self, folder: Path) -> None:
        path, blocks = self.target(folder, "blocks.npz"), self.blocks or self.built_link.batch_size
        plan = Plan(seed=self.seed, precision=self.precision, device=self.device)
        simulate(path, self.built_link, self.snr_db, plan, blocks)
        print(f"Wrote {blocks} blocks to {path}")
