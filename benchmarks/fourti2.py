"""Run 4ti2, the peer of the Markov bases."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

PROGRAM = shutil.which("4ti2-markov")


def run(matrix_text: str, folder: Path, seconds: int = 30) -> bool:
    """Leave 4ti2's minimal Markov basis in `folder`, and say whether it finished in that much CPU time."""
    (folder / "graph.mat").write_text(matrix_text)
    (folder / "graph.mar").unlink(missing_ok=True)
    limited = f'ulimit -t {seconds} && exec "$0" -q graph'
    return (
        subprocess.run(
            ["sh", "-c", limited, PROGRAM], cwd=folder, check=False, capture_output=True
        ).returncode
        == 0
    )


def read(folder: Path) -> np.ndarray:
    rows, columns, *entries = map(int, (folder / "graph.mar").read_text().split())
    return np.array(entries, dtype=np.int64).reshape(rows, columns)
