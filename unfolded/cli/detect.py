"""`unfolded detect`."""

from pathlib import Path

from unfolded.cli.simulate import WritesFile
from unfolded.cli.verb import Text, WithReceiver
from unfolded.errors import InputError
from unfolded.evaluation.signals import detect, read_observation
from unfolded.receivers.base import Oracle


class Detect(WritesFile, WithReceiver):
    input: Text | None

    def check(self) -> None:
        if self.input is None:
            raise InputError("detect needs input=FILE, a .npz or .mat file of received blocks")
        super().check()
        if isinstance(self.built_receiver, Oracle):
            raise InputError(f"receiver={self.built_receiver.name} needs the truth; use evaluate")

    def run(self, folder: Path) -> None:
        source, path = Path(str(self.input)), self.target(folder, "detected.npz")
        if path.resolve() == source.resolve():
            raise InputError(f"output={path} would overwrite the input")
        observation = read_observation(source, self.built_link, self.precision)
        detect(path, observation, self.built_receiver, self.device)
        print(f"Wrote the estimates of {len(observation.samples)} blocks to {path}")
