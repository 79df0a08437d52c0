"""The example notebook, in a real kernel."""

import nbformat
from nbclient import NotebookClient

from tests.seeds import shifted
from tests.support import ROOT


def test_the_notebook_runs_and_shows_each_table_and_figure_once(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples" / "after_the_fit.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("seed=0", f"seed={shifted()}")
    NotebookClient(notebook, timeout=300).execute()

    def shown(words, kind):
        (cell,) = (cell for cell in notebook.cells if cell.cell_type == "code" and words in cell.source)
        return [output.data[kind] for output in cell.outputs if kind in output.get("data", {})]

    assert any("Verdict: converged" in page and "<table>" in page for page in shown("line = rg.sample", "text/html"))
    assert any("probability" in page for page in shown("rg.compare", "text/html"))
    assert [len(shown(words, "image/png")) for words in ("wave.plot(", "plot_ppc", "fill_between")] == [1, 1, 1]
