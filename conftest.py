"""Settings and fixtures for the tests and for the examples in docstrings."""

import json
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

# Test workers already fill the cores; threaded BLAS on top of them only thrashes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

OUTSIDE = Path(__file__).resolve().parent.parent / "shared"


@pytest.fixture(scope="session")
def shared():
    """Find other people's data and reference values, which are not ours to commit; skip without them."""

    def find(name):
        if not (OUTSIDE / name).exists():
            pytest.skip(f"{name} is not beside this checkout")
        return OUTSIDE / name

    return find


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads(shared(f"reference/{name}.json").read_text())


@pytest.fixture
def said():
    """Run a call, and return its result and the text of its warnings."""

    def run(call, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = call(*arguments, **options)
        return result, "\n".join(str(warning.message) for warning in caught)

    return run


@pytest.fixture
def command(capsys):
    """Run the command line in this process."""
    from toricrisk.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
