"""Run 4ti2, the peer of the Markov bases."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

PROGRAM = shutil.which("4ti2-markov")


def matrix_text(matrix) -> str:
    return f"{len(matrix)} {len(matrix[0])}\n" + "".join(" ".join(map(str, row)) + "\n" for row in matrix)


def run(matrix_text: str, folder: Path, seconds: int = 30, job: str = "markov", bits: str = "64") -> bool:
    """Leave 4ti2's basis in `folder`, and say whether it finished in that much CPU time.

    64 `bits` are three to four times faster than "arbitrary", which is Debian's default.
    """
    (folder / "graph.mat").write_text(matrix_text)
    (folder / f"graph.{job[:3]}").unlink(missing_ok=True)
    limited = f'ulimit -t {seconds} && exec "$0" -q -p {bits} graph'
    command = ["sh", "-c", limited, Path(PROGRAM).with_name(f"4ti2-{job}")]
    return subprocess.run(command, cwd=folder, check=False, capture_output=True).returncode == 0


def read(folder: Path, job: str = "markov") -> np.ndarray:
    rows, columns, *entries = map(int, (folder / f"graph.{job[:3]}").read_text().split())
    return np.array(entries, dtype=np.int64).reshape(rows, columns)
