import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_with_progress_bars_and_plots(path, tmp_path):
    notebook = nbformat.read(path, 4)
    first = next(cell for cell in notebook.cells if cell.cell_type == "code")
    first.source, found = re.subn(r"STEPS, BLOCKS = .*", "STEPS, BLOCKS = 2, 8", first.source)
    assert found == 1
    NotebookClient(
        notebook, timeout=None, startup_timeout=3600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    assert "training: 100%" in printed and "evaluating: 100%" in printed
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert {path.name for path in tmp_path.iterdir()} <= {"vi.pt"}
