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
    """Read a file of measured or ray-traced channels, as the command `unfolded channels` does.

    It works out from the data what the file's axes are, and whether it holds taps or frequency
    responses, and converts them to taps that a link can use.

    Args:
        input: A .npy, .npz, .mat, HDF5, text or CSV file.
        output: A .npz or .mat file to write, which `link.channel_file` can then name.
        say: A function, such as `print`, that is called with each note on how the file is read.
        **keys: The command's keys, such as `axes`, `complex`, `centred` and `sample_rate_hz`. They
            state what the data leave unclear.

    Returns:
        An object whose `taps` are complex, of shape (realisations, taps) or (realisations, taps,
            time). It also has the file's frequency `responses`, if there are any; `cut`, the share
            of the energy that the taps fail to reproduce; and the methods `plot()` and
            `save(path)`. Print it to see how the file was read.

    Raises:
        InputError: If the layout is unclear, or if more than the share `max_error` of the energy
            would be lost. The message suggests commands that were tried on the file and work.
    """
    if output is not None:
        check_writable(Path(output))
    reading = FileReading(Path(input), ImportSettings(**keys), say)
    found = ChannelFile(**vars(import_or_advise(reading, output)))
    if output is not None:
        found.save(output)
    return found
