"""Measurements behind docs/benchmarks.md. Run one with `python3 tools/run.py benchmark NAME`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the placeloop command has it
