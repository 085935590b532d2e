"""Every tutorial runs, and is stored fit to be read."""

import re
import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(path.name for path in TUTORIALS.glob("*.ipynb"))
PROGRESS = re.compile("(progress|estimate): |qiskit-excited: this is a long run")
LOCAL_PATH = re.compile(r"site-packages|(?<![\w<])/(?:home|Users|tmp|var|work)/|[A-Z]:\\\w")


class ThisInterpreter(AsyncKernelManager):
    """Starts the running Python, whatever kernels are installed."""

    @property
    def kernel_spec(self):
        argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=argv, language="python")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def check_outputs(notebook):
    for output in outputs(notebook):
        assert output.output_type != "error"
        if output.get("name") == "stderr":  # a slow machine makes a long run of a short one
            assert all(map(PROGRESS.match, output.text.splitlines())), output.text
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        assert not LOCAL_PATH.search("\n".join([output.get("text", ""), *texts]))


def test_the_tutorials_are_found():
    assert NOTEBOOKS


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_is_stored_small_and_run_from_top_to_bottom(name):
    notebook = nbformat.read(TUTORIALS / name, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert (TUTORIALS / name).stat().st_size < 400_000
    check_outputs(notebook)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_imports_only_public_names(name):
    for cell in code_cells(nbformat.read(TUTORIALS / name, as_version=4)):
        assert not re.search(r"qiskit_excited\.|\._[a-z]", cell.source)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    folder = shutil.copytree(TUTORIALS, tmp_path / "tutorials")
    files = set(folder.rglob("*"))
    notebook = nbformat.read(folder / name, as_version=4)
    stored_pictures = count_pictures(notebook)

    client = NotebookClient(notebook, timeout=600, kernel_manager_class=ThisInterpreter)
    client.execute(cwd=str(folder))

    check_outputs(notebook)
    assert count_pictures(notebook) == stored_pictures
    assert set(folder.rglob("*")) == files
