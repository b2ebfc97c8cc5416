"""A sweep of 40 single-threaded cells, with one worker and with two, start-up included."""

import tempfile
from pathlib import Path

from tools.benchmarks.common import print_table, run_command

PLAN = """
recordings = ["s.npz"]
[[decoders]]
kind = "clusterless"
grid = { mark_bandwidth_uv = [10, 14, 20, 28], position_bandwidth_cm = [4, 7] }
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run_command("simulate", folder / "s.npz", "--duration", 400, "--no-signal")
        run_command(
            "evaluate", folder / "s.npz", "--decoder", "clusterless", "--fold", 0
        )  # compiles
        (folder / "s.toml").write_text(PLAN)
        one, two = (
            run_command("sweep", folder / "s.toml", "--workers", n, "--out", folder / str(n))[1]
            for n in (1, 2)
        )
        same = (folder / "1/results.csv").read_bytes() == (folder / "2/results.csv").read_bytes()
    print_table(
        ["One worker (s)", "Two (s)", "Times faster", "Same table"], [[one, two, one / two, same]]
    )
