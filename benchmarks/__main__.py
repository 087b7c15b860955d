"""Run every benchmark, or those whose names are given, on one core."""

import os
import sys
from importlib import import_module
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. There are: {', '.join(known)}.")
for name in sys.argv[1:] or known:
    print(f"== {name}")
    for measurement in import_module(f"benchmarks.bench_{name}").measurements():
        print(measurement, flush=True)
