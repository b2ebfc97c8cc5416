"""Cases of `against_release` that need no rig: the engine alone, and reading a long run."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.storage.npy import packed, tables_in
from tools.benchmarks.common import print_table, run_command, start
from tools.benchmarks.rig import TETRODES

_TURN_S, _SAMPLE_S = 2, 60
# It uses only what the release had too. Each line that it reads asks for the next stretch.
_ENGINE = f"""
import sys, time
from placeloop import api
from placeloop.recordings.playback import play
recording = api.open_recording(sys.argv[1])
def cost(engine, start, end):
    blocks = list(play(recording, start, end, 0.0232, False))
    began = time.process_time()
    for messages in blocks:
        for message in messages:
            engine.push(message)
        engine.prepare()
    return time.process_time() - began
# A run compiles every kernel before it starts. Some are first needed after many seconds.
cost(api.engine({{"space": recording.space}}), 0, recording.spikes.times[-1])
space = recording.space.model_copy(update={{"bin_cm": float(sys.argv[2])}})
engine = api.engine({{"space": space}})
for turn, _ in enumerate(sys.stdin):
    print(cost(engine, turn * {_TURN_S}, (turn + 1) * {_TURN_S}), flush=True)
"""
# A poll could miss its peak, and getrusage would count that of the process which started it.
_NOTEBOOK = """
import re, sys, time
began = time.monotonic()
from placeloop import api
run = api.open_run(sys.argv[1])
repr(run)
numbers = run.stimuli.number
run.plot_trigger(numbers[len(numbers) // 2]).savefig(sys.argv[2])
first = time.monotonic()
run.plot_trigger(numbers[len(numbers) // 3]).savefig(sys.argv[2])
peak_kb = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(peak_kb * 1024 / 1e6, first - began, time.monotonic() - first)
"""
_RUN = """
[[decoders]]
kind = "clusterless"
min_learnt_s = 1
[[triggers]]
kind = "zone"
center_cm = [60, 60]
radius_cm = 500
lockout_s = 2
"""


def _simulate(folder: Path, seconds: float) -> Path:
    path, options = folder / "field.npz", ("--space", "open-field", "--no-signal")
    run_command("simulate", path, *options, "--tetrodes", TETRODES, "--duration", seconds)
    return path


def _engine(seconds: float, release: Path, bin_cm: float, release_s: float) -> None:
    """They take turns, and the release stops after `release_s`."""
    spent: list[list[float]] = [[], []]
    with tempfile.TemporaryDirectory() as folder:
        arguments = "-c", _ENGINE, _simulate(Path(folder), seconds), bin_cm
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        workers = [start(*arguments, site=site, **pipes) for site in (release, None)]
        for turn in range(int(seconds // _TURN_S)):
            for worker, times, limit_s in zip(workers, spent, (release_s, seconds), strict=True):
                if turn * _TURN_S < limit_s:
                    worker.stdin.write(b"\n")
                    times.append(float(worker.stdout.readline()) / _TURN_S)
        for worker in workers:
            worker.communicate()
    old, new = map(np.array, spent)
    both = f"{old.mean():.1%}, {new[: len(old)].mean():.1%}", new[: len(old)].mean() / old.mean()
    later = f"{new[len(new) // 2 :].mean():.1%}"
    header = [f"Of one core to {min(release_s, seconds):g} s: release, now", "Ratio"]
    header += [f"Now, from {seconds / 2:g} to {seconds:g} s"]
    print_table(["Bins of an open field", *header], [[round((120 / bin_cm) ** 2), *both, later]])


def engine(seconds: float, release: Path) -> None:
    _engine(seconds, release, 3.75, seconds)


def large_field(seconds: float, release: Path) -> None:
    _engine(seconds, release, 1.0, 12)


def _lengthen(run: Path, copies: int) -> None:
    """Repeat a run's records, each time a sample's length later."""
    for file in run.glob("*.jsonl"):
        records = [json.loads(line) for line in file.read_text().splitlines()]
        with file.open("w") as lines:
            for copy in range(copies):
                steps = dict.fromkeys(("time", "due"), _SAMPLE_S) | {"number": 1000}
                for record in records:
                    later = {
                        key: record[key] + copy * step
                        for key, step in steps.items()
                        if record.get(key) is not None
                    }
                    lines.write(json.dumps(record | later) + "\n")
    for file in run.glob("*.npys"):
        tables = list(tables_in(file))
        with file.open("wb") as out:
            for copy in range(copies):
                # A live run writes four tables a second, and a fast replay fewer.
                for table in np.array_split(np.concatenate(tables), 4 * _SAMPLE_S):
                    columns = {name: table[name] for name in table.dtype.names or ()}
                    out.write(packed(**columns | {"time": table["time"] + copy * _SAMPLE_S}))


def report(seconds: float, release: Path) -> None:
    """The release makes the run, so that both can read it."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, run = Path(scratch), Path(scratch) / "run"
        (config := folder / "config.toml").write_text(_RUN)
        options = "--config", config, "--speed", "max", "--headless", "--out", run
        run_command("replay", _simulate(folder, _SAMPLE_S), *options, site=release)
        _lengthen(run, round(seconds / _SAMPLE_S))
        size_gb = sum(each.stat().st_size for each in run.glob("*.*")) / 1e9
        old, new = (run_command("report", run, site=site)[1:] for site in (release, None))
        notebook = start("-c", _NOTEBOOK, run, folder / "trigger.png", stdout=subprocess.PIPE)
        plotting = list(map(float, notebook.communicate()[0].split()))
        exporting = run_command("export", run, folder / "run.nwb")[:0:-1]
    row = [seconds / 3600, size_gb, f"{old[1]:,.0f}, {new[1]:,.0f}", f"{old[0]:.0f}, {new[0]:.0f}"]
    header = ["Hours reported", "Run (GB)", "Memory: release, now (MB)", "Time: release, now (s)"]
    print_table(header, [row])
    header = ["Opening it and plotting one trigger (MB)", "Time (s)", "Another trigger (s)"]
    print_table([*header, "Export to NWB (MB)", "Time (s)"], [[*plotting, *exporting]])
