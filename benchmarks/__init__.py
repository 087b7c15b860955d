"""Speed and memory beside each peer. A module named `bench_*` defines `measurements()`."""
