"""`unfolded simulate` and `detect`."""

from pathlib import Path

from unfolded.cli.verb import Verb
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Blocks, Plan, Seed, Snr
from unfolded.evaluation.signals import check_size, detect, read_observation, simulate
from unfolded.formats.arrays import check_writable
from unfolded.process import using_threads
from unfolded.runs.contenders import make_contender, warn_of_unused_design
from unfolded.runs.keys import LinkKeys, ReceiverKeys, Text


class SimulateKeys(LinkKeys):
    output: Text | None
    snr_db: Snr
    blocks: Blocks | None
    seed: Seed


class DetectKeys(ReceiverKeys):
    input: Text | None
    output: Text | None


class _WritesFile(Verb):
    """`output` lies in the run's folder if there is one: with `out`, or in a sweep."""

    def prepare(self) -> None:
        self.link = self.keys.make_link()
        if self.keys.output is not None:
            check_writable(Path(self.keys.output))

    @property
    def needs_folder(self) -> bool:
        return self.keys.output is None

    def check_sweep(self, optimising: bool) -> None:
        if self.keys.output is not None and Path(self.keys.output).is_absolute():
            raise InputError("in a sweep, output= must be relative: each job writes in its folder")


class Simulate(_WritesFile):
    Keys = SimulateKeys

    def prepare(self) -> None:
        super().prepare()
        check_size(self.link, self.keys.blocks or 1, "blocks")

    def run(self, folder: Path) -> None:
        keys = self.keys
        path, blocks = folder / (keys.output or "blocks.npz"), keys.blocks or self.link.batch_size
        plan = Plan(seed=keys.seed, precision=keys.precision, device=keys.device)
        with using_threads(keys.threads):
            simulate(path, self.link, keys.snr_db, plan, blocks)
        print(f"Wrote {blocks} blocks to {path}")


class Detect(_WritesFile):
    Keys = DetectKeys

    def prepare(self) -> None:
        if self.keys.input is None:
            raise InputError("detect needs input=FILE, a .npz or .mat file of received blocks")
        super().prepare()
        self.receiver = make_contender(self.keys.receiver_entry, self.link, 0).receiver
        warn_of_unused_design(self.receiver, self.link)
        if self.receiver.needs_truth:
            raise InputError(f"receiver={self.receiver.name} needs the truth; use evaluate")

    def run(self, folder: Path) -> None:
        source, path = Path(self.keys.input), folder / (self.keys.output or "detected.npz")
        if path.resolve() == source.resolve():
            raise InputError(f"output={path} would overwrite the input")
        with using_threads(self.keys.threads):
            is_told = self.receiver.needs_noise_level(self.link)
            observation = read_observation(source, self.link, self.keys.precision, is_told)
            detect(path, observation, self.receiver, self.keys.device)
        print(f"Wrote the estimates of {len(observation.samples)} blocks to {path}")
