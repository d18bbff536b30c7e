"""`unfolded channels`."""

from pathlib import Path

from unfolded.cli.verb import Verb
from unfolded.errors import InputError
from unfolded.importing.settings import ImportSettings
from unfolded.runs.channels import read_channels
from unfolded.runs.keys import RunKeys, Text


class ChannelsKeys(RunKeys, ImportSettings):
    input: Text | None
    output: Text | None


class Channels(Verb):
    Keys = ChannelsKeys

    def prepare(self) -> None:
        if self.keys.input is None:
            raise InputError("channels needs input=FILE")

    @property
    def needs_folder(self) -> bool:
        return self.keys.output is None

    def run(self, folder: Path) -> None:
        choices = {key: getattr(self.keys, key) for key in ImportSettings.model_fields}
        output = self.keys.output and folder / self.keys.output
        found = read_channels(self.keys.input, output, say=print, **choices)
        stem = output.with_name(f"{output.stem}-overview") if output else folder / "overview"
        print(f"Plot: {found.plot().save_both(stem)}")
        print(f"Use it as link.channel_file={output}" if output else "output=mine.npz writes it.")
