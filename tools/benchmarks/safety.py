"""The whole runner in a virtual lab: each guard removed in turn, and then many seeded schedules."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from tests.simulation.guards import GUARDS, first_failure
from tests.simulation.judge import trial
from tools.benchmarks.common import print_table


def without(name: str, schedules: int) -> list[Any]:
    seed = first_failure(GUARDS[name], range(schedules))
    return [name, GUARDS[name].rule, "NONE" if seed is None else seed]


def main(schedules: int) -> int:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(without, GUARDS, [schedules] * len(GUARDS)))
        print_table(["Guard removed", "Rule that the judge finds broken", "First at seed"], rows)
        results = list(pool.map(trial, range(schedules), chunksize=50))
    failed = {seed: broken for seed, (broken, _) in enumerate(results) if broken}
    rules = Counter(rule for broken in failed.values() for rule in broken)
    row = [f"{schedules:,}", f"{sum(count for _, count in results):,}", dict(rules) or "none"]
    print_table(["Schedules", "Pulses and published triggers", "Rules broken"], [row])
    for seed, broken in failed.items():
        print(f"Seed {seed}: {broken}", file=sys.stderr)
    return int(bool(failed) or any(row[-1] == "NONE" for row in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("schedules", nargs="?", type=int, default=20_000)
    sys.exit(main(parser.parse_args().schedules))
