"""A Matplotlib figure in the package's style, which needs no pyplot."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from unfolded.formats.files import replacing

_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "grid.linewidth": 0.3,
    "grid.alpha": 0.6,
}


def paper_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


class PaperFigure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        with paper_style():
            super().savefig(*arguments, **options)

    def save_both(self, stem: Path) -> Path:
        """Write `stem`.png and `stem`.pdf, and return the first."""
        for suffix in (".png", ".pdf"):
            with replacing(stem.with_name(stem.name + suffix)) as scratch:
                self.savefig(scratch, dpi=160)
            self.set_layout_engine("none")  # the second format reuses the first one's layout
        return stem.with_name(stem.name + ".png")

    def show(self, warn: bool = True) -> None:
        """Open a window, or draw in the notebook."""
        from matplotlib import pyplot

        pyplot.figure(self)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()
