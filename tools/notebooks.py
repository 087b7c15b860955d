"""Run the notebooks and save their outputs, so that they can be read without running."""

import os
import re
import sys
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def executed(path: Path) -> Any:
    """Return the notebook after a run in this interpreter, without anything particular to this machine."""
    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), environment.get("PATH", "")])
    NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False).execute(env=environment)
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
        "language_info": {"name": "python"},
    }
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if (
                output.get("name") == "stderr"
            ):  # a warning names the kernel's scratch file, and quotes its line
                output.text = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(?:  .*\n)?", r"\1", output.text)
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in (sys.argv[1:] or [path.stem]):
            nbformat.write(executed(path), path)
