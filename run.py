"""Run toricrisk from a checkout, setting up a private environment in .venv the first time.

python run.py solve --example    any toricrisk command
python run.py test [--all]       the tests; --all adds the slow ones
python run.py floors [--quick]   the tests, with every dependency at its lowest declared version
python run.py lint               ruff, mypy and the import layers
python run.py benchmarks [NAME]  our speed beside each peer's
python run.py docs               rewrite the generated pages and the picture, and rerun the notebooks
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
QUICK = ["toricrisk", "tests/test_faults.py", "tests/test_dates.py", "tests/io"]


def install(extra: str | None, environment: Path = ENVIRONMENT, pins: tuple[str, ...] = ()) -> str:
    """Install the project and one extra, unless that was done for this pyproject.toml in this place."""
    programs = environment / PROGRAMS.name
    python = str(programs / "python")
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = environment / f"installed-{extra or 'base'}"
    if stamp.exists() and stamp.read_text() == state:
        return python
    print(f"Setting up {environment}; this takes a minute or two, once.", file=sys.stderr)
    if not any(programs.glob("pip*")):
        venv.create(environment, with_pip=True)
    target = f".[{extra}]" if extra else "."
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.run([*pip, *pins], cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The set-up failed; pip's message is above.")
    stamp.write_text(state)
    return python


def floors(arguments: list[str]) -> int:
    """Test in a second environment, where each `name>=version` of pyproject.toml is that version."""
    import tomllib

    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    python = install("test", ROOT / ".venv-floors", tuple(x.split(",")[0].replace(">=", "==") for x in needs))
    chosen = [x for given in arguments for x in (QUICK if given == "--quick" else [given])]
    return subprocess.run([python, "-m", "pytest", "-q", "-n", "auto", *chosen], cwd=ROOT).returncode


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this file is what an older Python meets first)
        sys.exit("toricrisk needs Python 3.11 or later.")
    if not arguments:
        sys.exit(__doc__)
    task, rest = arguments[0], arguments[1:]
    if task == "floors":
        return floors(rest)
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
        "docs": [[PYTHON, "-m", f"tools.{tool}"] for tool in ("pages", "picture", "notebooks")],
        "notebooks": [[PYTHON, "-m", "jupyterlab", "notebooks", *rest]],
    }
    install(task if task in tasks else None)
    if task not in tasks:
        return subprocess.run([PYTHON, "-m", "toricrisk", *arguments]).returncode
    return int(any([subprocess.run(command, cwd=ROOT).returncode for command in tasks[task]]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
