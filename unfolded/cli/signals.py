"""`unfolded simulate` and `detect`."""

import re
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from unfolded.cli.sources import keys_of
from unfolded.cli.verb import Verb
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Plan, Seed, Snr
from unfolded.evaluation.signals import check_size, detect, read_observation, simulate
from unfolded.evaluation.tally import Blocks
from unfolded.formats.arrays import ArrayFile, check_writable
from unfolded.interop.grid_files import holds_grid, read_grid, write_reception
from unfolded.interop.receive import load_receiver, receive
from unfolded.process import using_threads
from unfolded.runs.contenders import make_contender, warn_of_misuse
from unfolded.runs.keys import LinkKeys, ReceiverKeys, Text

# As in conf/detect.yaml.
_DEFAULTS = {"link": "multi_relay", "receiver": "vi"}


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
        self._check_output()

    def _check_output(self) -> None:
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
    """The input's variables say whether it holds the blocks of a link, or any resource grid."""

    Keys = DetectKeys

    def prepare(self) -> None:
        if self.keys.input is None:
            raise InputError("detect needs input=FILE, a .npz or .mat file of received blocks")
        self.source = Path(self.keys.input)
        # A job for another machine may name a file that is not here.
        self.file = ArrayFile(self.source) if self.source.exists() else None
        self.is_grid = self.file is not None and holds_grid(self.file)
        if self.file and not self.is_grid and "samples" not in self.file.names:
            raise InputError(
                f"{self.source}: no variable 'samples', for a link's blocks, or 'received', for a "
                f"resource grid (found: {', '.join(self.file.names) or 'none'})"
            )
        if self.is_grid:
            self._check_output()
            self._refuse_link_and_receiver()
            load_receiver(self.keys.weights or "pretrained")
            return
        try:
            self._prepare_receiver()
        except InputError as error:
            if self.file is None:  # the settings may be right for the file that was meant
                raise InputError(f"{self.source}: no such file. Also, {error}") from None
            raise

    def _prepare_receiver(self) -> None:
        super().prepare()
        self.receiver = make_contender(self.keys.receiver_entry, self.link, 0).receiver
        warn_of_misuse(self.receiver, self.link)
        if self.receiver.needs_truth:
            raise InputError(f"receiver={self.receiver.name} needs the truth; use evaluate")

    def _refuse_link_and_receiver(self) -> None:
        # Only the command line shows a key that was given at its default.
        typed = HydraConfig.get().overrides.task if HydraConfig.initialized() else ()
        for group, name in _DEFAULTS.items():
            is_typed = any(re.match(rf"\+*{group}[.=]", override) for override in typed)
            if is_typed or getattr(self.keys, group) != {"name": name} | keys_of(group, name):
                raise InputError(
                    f"{self.source} holds a resource grid, so {group}= and its keys do not apply: "
                    "the file gives the pilots and the modulation, and the receiver is adaptive"
                )

    def run(self, folder: Path) -> None:
        path = folder / (self.keys.output or "detected.npz")
        is_same_file = path.exists() and self.source.exists() and path.samefile(self.source)
        if is_same_file or path.resolve() == self.source.resolve():
            raise InputError(f"output={path} would overwrite the input")
        with using_threads(self.keys.threads):
            print(self._run_grid(path) if self.is_grid else self._run_blocks(path))

    def _run_blocks(self, path: Path) -> str:
        is_told = self.receiver.needs_noise_level(self.link)
        try:
            observation = read_observation(self.source, self.link, self.keys.precision, is_told)
        except InputError as error:
            if self.file and "received" in self.file.names:
                raise InputError(f"{error}. To use 'received', leave 'samples' out.") from None
            raise
        detect(path, observation, self.receiver, self.keys.device)
        return f"Wrote the estimates of {len(observation.samples)} blocks to {path}"

    def _run_grid(self, path: Path) -> str:
        arguments = read_grid(ArrayFile(self.source), self.keys.precision, self.keys.device)
        found = receive(**arguments, weights=self.keys.weights or "pretrained")
        write_reception(path, found)
        slots, streams, antennas, symbols, tones = found.channel.shape
        return (
            f"Read a grid with {slots=}, {streams=}, {antennas=}, {symbols=}, {tones=}\n"
            f"Slots that are not reliable: {int((~found.is_reliable).sum())} of {slots}\n"
            + "The file has no 'modulation', so there are no LLRs\n" * (found.llr is None)
            + f"Wrote the estimates to {path}"
        )
