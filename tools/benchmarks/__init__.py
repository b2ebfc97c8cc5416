"""Measurements behind docs/benchmarks.md. Run one with `python3 tools/run.py benchmark NAME`."""
