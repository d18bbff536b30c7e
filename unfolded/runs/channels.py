"""`read_channels`: look at a channel file, and make one that links can use."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded.formats.arrays import check_writable
from unfolded.importing.advice import import_or_advise
from unfolded.importing.reading import ImportedChannels
from unfolded.importing.settings import FileReading, ImportSettings
from unfolded.reporting.channels import channel_panels
from unfolded.reporting.figures import draw_figure

if TYPE_CHECKING:
    from unfolded.reporting.canvas import PaperFigure


class ChannelFile(ImportedChannels):
    def plot(self) -> "PaperFigure":
        """The delay profile, spectrum, Doppler spectrum and energy along the file."""
        panels = channel_panels(self.taps, self.antennas, self.sample_rate_hz)
        return draw_figure(panels, self.source.name)

    def __str__(self) -> str:
        return "\n".join(self.notes)


def read_channels(
    input: str | Path,
    output: str | Path | None = None,
    *,
    say: Callable[[str], None] = lambda _: None,
    **keys: Any,
) -> ChannelFile:
    """Read measured or ray-traced channels in any ordinary layout, as `unfolded channels` does.

    The result has `taps` (realisations, taps[, time]), the file's frequency `responses` if it has
    them, `plot()` and `save(path)`. Its `cut` is the share of the energy that the taps do not
    rebuild. Printing it says how the file was read. Where the evidence is not clear, or more than
    `max_error` would be lost, an `InputError` names commands that were tried and work.

    Args:
        input: a .npy, .npz, .mat, HDF5, text or CSV file.
        output: a .npz or .mat file to write, for `link.channel_file`.
        say: is called with each note as it is made.
        keys: those of the command, such as `axes`, `complex`, `centred` and `sample_rate_hz`.
    """
    if output is not None:
        check_writable(Path(output))
    reading = FileReading(Path(input), ImportSettings(**keys), say)
    found = ChannelFile(**vars(import_or_advise(reading, output)))
    if output is not None:
        found.save(output)
    return found
