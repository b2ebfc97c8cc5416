"""Speed and memory, each measured in turns with its baseline: the floor, or the first release."""

import argparse
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from tools.benchmarks import live_cases, offline_cases

RELEASE = "649afcd"
CASES: dict[str, tuple[Callable[..., None], float]] = {  # with their seconds of data
    "floor": (live_cases.floor, 60),
    "share": (live_cases.share, 15),
    "short-steps": (live_cases.short_steps, 15),
    "replay": (live_cases.replay, 60),
    "delay": (live_cases.delay, 10),
    "engine": (offline_cases.engine, 120),
    "large-field": (offline_cases.large_field, 60),
    "report": (offline_cases.report, 4 * 3600),
    "probes": (live_cases.probes, 600),
    "memory": (live_cases.memory, 2 * 3600),
}


def install_release(folder: Path) -> Path:
    archive, site = folder / "release.zip", folder / "site"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE], cwd=Path(__file__).parents[2], check=True
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, str(site), str(archive)], check=True, stdout=sys.stderr)
    return site


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ", ".join(CASES)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"NAME[:SECONDS], of {names}")
    parser.add_argument("--release", type=Path, help="a folder in which it is installed already")
    options = parser.parse_args()
    chosen = [each.partition(":")[::2] for each in options.cases]
    if unknown := [name for name, _ in chosen if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}; choose from {names}")
    if options.release and not (options.release / "placeloop").is_dir():
        parser.error(f"{options.release} holds no placeloop; leave --release out to install it")
    release = options.release and options.release.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        for name, seconds in chosen:
            case, usual_s = CASES[name]
            if "release" in inspect.signature(case).parameters:
                release = release or install_release(Path(scratch))
                case(float(seconds or usual_s), release)
            else:
                case(float(seconds or usual_s))


if __name__ == "__main__":
    main()
