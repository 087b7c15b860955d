"""Run toricrisk from a checkout, setting up a private environment in .venv the first time.

python run.py solve --example    any toricrisk command
python run.py test [--all]       the tests; --all adds the slow ones
python run.py lint               ruff, mypy and the import layers
python run.py benchmarks [NAME]  our speed beside each peer's
python run.py docs               rewrite the generated pages, and rerun the notebooks
python run.py notebooks          Jupyter, on the notebooks
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")


def install(extra: str | None) -> None:
    """Install the project and one extra, unless that was done for this pyproject.toml in this place."""
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra or 'base'}"
    if stamp.exists() and stamp.read_text() == state:
        return
    print(f"Setting up {ENVIRONMENT}; this takes a minute or two, once.", file=sys.stderr)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    target = f".[{extra}]" if extra else "."
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.run(pip, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The set-up failed; pip's message is above.")
    stamp.write_text(state)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this file is what an older Python meets first)
        sys.exit("toricrisk needs Python 3.11 or later.")
    if not arguments:
        sys.exit(__doc__)
    task, rest = arguments[0], arguments[1:]
    everything = ["-m", ""] if "--all" in rest else []
    tasks = {
        "test": [
            [PYTHON, "-m", "pytest", "-q", "-n", "auto", *everything, *(a for a in rest if a != "--all")]
        ],
        "lint": [
            [PYTHON, "-m", "ruff", "check", "."],
            [PYTHON, "-m", "ruff", "format", "--check", "."],
            [PYTHON, "-m", "mypy"],
            [str(PROGRAMS / "lint-imports")],
        ],
        "benchmarks": [[PYTHON, "-m", "benchmarks", *rest]],
        "docs": [[PYTHON, "-m", "tools.pages"], [PYTHON, "-m", "tools.notebooks"]],
        "notebooks": [[PYTHON, "-m", "jupyterlab", "notebooks", *rest]],
    }
    install(task if task in tasks else None)
    if task not in tasks:
        return subprocess.run([PYTHON, "-m", "toricrisk", *arguments]).returncode
    return int(any([subprocess.run(command, cwd=ROOT).returncode for command in tasks[task]]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
