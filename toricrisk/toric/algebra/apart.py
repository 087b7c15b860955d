"""FLINT cannot be interrupted, so a long job gets a process of its own, which a time limit or Ctrl-C ends."""

import math
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from toricrisk.errors import LimitError
from toricrisk.toric.algebra.budget import Budget

T = TypeVar("T")

_SCRIPT = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
job, arguments = pickle.load(sys.stdin.buffer)
try:
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
except (ImportError, ValueError, OSError):
    pass
pickle.dump(job(*arguments), sys.stdout.buffer)
"""


def run_apart(job: Callable[..., T], *arguments: object, budget: Budget) -> T:
    """Return ``job(*arguments)``, within the budget and 4 GB. The time spent waiting counts against the budget."""
    seconds, start = budget.remaining(), time.monotonic()
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT],
            input=pickle.dumps(sys.path) + pickle.dumps((job, arguments)),
            capture_output=True,
            timeout=None if seconds == math.inf else min(max(seconds, 0), 10**6),
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise budget.exceeded() from None
    except (OSError, subprocess.CalledProcessError) as error:
        raise LimitError(
            "The process that did this long exact job failed, perhaps for lack of memory. Use a smaller model, "
            "fewer symbols, or a fit to some digits."
        ) from error
    budget.charge(time.monotonic() - start)
    return pickle.loads(child.stdout)
