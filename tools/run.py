"""Make the virtual environment, install what is needed, and run a command in it.

python3 tools/run.py demo [options]    any placeloop command
python3 tools/run.py test [options]    the tests; options go to pytest
python3 tools/run.py lint              ruff, mypy and the directions of imports
python3 tools/run.py docs              the manual as a site, in the folder site
python3 tools/run.py benchmark NAME    a script in tools/benchmarks, or all
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
NETWORKS = ("lstm", "cnn")
EXTRAS = {
    "test": "cluster,dev,docs,hardware,train",
    "lint": "cluster,dev,docs,hardware,train",
    "docs": "docs",
    "benchmark": "benchmarks,cluster,train",
    "analyse": "train",
    "classify": "train",
    "infer-spiking": "train",
    "sweep": "cluster,train",
    "pulse": "hardware",
    "run": "hardware",
    "check": "hardware",
}


def install(extras: str) -> None:
    """Install the project with these extras, unless that was done since it last changed."""
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    constraints = ROOT / "constraints.txt"
    recipe = (ROOT / "pyproject.toml").read_bytes() + constraints.read_bytes() + os.fsencode(ROOT)
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe + extras.encode()).hexdigest()[:16]}"
    if stamp.exists():
        return
    print("Installing into .venv; the first time takes a few minutes.", file=sys.stderr, flush=True)
    command = [str(PYTHON), "-m", "pip", "install", "-e", f".[{extras}]" if extras else "."]
    if sys.version_info[:2] == (3, 11):  # the pinned versions are those tested on 3.11
        command += ["-c", constraints.name]
    pinned, said = constraints.read_text("utf-8").count("=="), []
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
    ) as pip:
        for line in pip.stdout or ():
            said.append(line)
            show_progress(said, pinned)
    print("\n" * sys.stderr.isatty(), end="", file=sys.stderr)
    if pip.returncode:
        sys.exit(f"{''.join(said[-40:])}The installation failed; the end of pip's log is above.")
    stamp.touch()


def show_progress(said: list[str], pinned: int) -> None:
    """In a pipe, only every fiftieth package gets a line."""
    found = ("Collecting ", "Requirement already satisfied: ")
    count, line = sum(each.startswith(found) for each in said), said[-1]
    if line.startswith("Installing collected packages"):
        text, count = f"Unpacking {line.count(',') + 1} package(s)", 0
    elif line.startswith(found):
        text = f"Fetching package {count} of at most {max(pinned, count)}"
    else:
        return
    if sys.stderr.isatty():
        print(f"\r{text:<50}", end="", file=sys.stderr, flush=True)
    elif count % 50 == 0:
        print(text, file=sys.stderr, flush=True)


def call(*arguments: str, folder: Path | None = None) -> int:
    with subprocess.Popen([str(PYTHON), "-m", *arguments], cwd=folder) as process:
        while True:
            try:
                return process.wait()
            except KeyboardInterrupt:
                continue  # the child got it too, and must be left to set its outputs low


def become(*arguments: str, folder: Path | None = None) -> int:
    """Give way to the command, so that no signal ends or suspends this process in its place."""
    if sys.platform == "win32":  # its exec would return to the prompt while the command runs
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
        return call(*arguments, folder=folder)
    if folder:
        os.chdir(folder)
    os.execv(PYTHON, [str(PYTHON), "-m", *arguments])


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("placeloop needs Python 3.11 or later.")
    if sys.version_info >= (3, 15) and not PYTHON.exists():
        sys.exit("placeloop's libraries are not built for this Python; use 3.11 to 3.14.")
    if len(sys.argv) < 2 or sys.argv[1:] == ["benchmark"]:
        sys.exit(__doc__)
    command, *options = sys.argv[1:]
    trains = command in ("train", "evaluate", "fuse") and any(
        kind in str(options) for kind in NETWORKS
    )
    install("train" if trains else EXTRAS.get(command, ""))
    if command == "test":
        return become("pytest", *options, folder=ROOT)
    if command == "lint":
        checks = [("ruff", "check", "."), ("ruff", "format", "--check", "."), ("mypy",)]
        checks.append(("tools.imports",))
        return max(call(*check, folder=ROOT) for check in checks)
    if command == "docs":
        return call("tools.manual", folder=ROOT) or call("mkdocs", "build", "--strict", folder=ROOT)
    if command == "benchmark":
        return become(f"tools.benchmarks.{options[0]}", *options[1:], folder=ROOT)
    return become("placeloop", command, *options)


if __name__ == "__main__":
    sys.exit(main())
