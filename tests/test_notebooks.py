"""The notebooks run, give the numbers that they show, and are stored without outputs.

Their cells are plain Python, so they run here as the manual's blocks do, with no kernel to start.
"""

import json

import matplotlib.pyplot as plt
import pytest
from test_docs import ROOT, faults_of

FOLDER = ROOT / "notebooks"
EVERY = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
NEEDS_A_GPU = {"benchmark-gpu"}


def code_cells(name):
    cells = json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("name", EVERY)
def test_a_notebook_is_stored_without_outputs(name):
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EVERY if name not in NEEDS_A_GPU])
def test_a_notebook_gives_its_numbers(name, monkeypatch, request):
    if name == "posterior-to-decision":
        pytest.importorskip("numpyro")
    monkeypatch.chdir(FOLDER)
    plt.switch_backend("agg")
    request.addfinalizer(lambda: plt.close("all"))
    names = {"__name__": __name__}
    sources = ["".join(cell["source"]) for cell in code_cells(name)]
    assert [fault for source in sources for fault in faults_of(source, name, names)] == []
