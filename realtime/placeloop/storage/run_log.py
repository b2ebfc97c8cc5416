"""Writing a run. Files are only ever appended to, so a killed run stays readable."""

import io
import queue
import shutil
import threading
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from placeloop.config.config import Config
from placeloop.messages import Spikes
from placeloop.storage.folders import create

_MAX_WAITING = 240  # a minute of flushes


def encode_json(record: Any) -> bytes:
    return _ENCODER.encode(record)


# A lab's own condition may put NumPy values into its evidence.
_ENCODER = msgspec.json.Encoder(enc_hook=lambda value: np.asarray(value).tolist())


class RunLog:
    """Records are encoded by the caller's thread; another one only writes bytes.

    `fault` describes a disk that failed or fell behind. `dropped` counts the flushes it lost.
    With `patient`, as in a replay, a slow disk is waited for instead.
    """

    def __init__(self, path: Path, config: Config, origin: str, force: bool, patient: bool) -> None:
        self.path = path
        self.fault: str | None = None
        self.dropped = 0
        self._patient = patient
        stored = config.model_dump(mode="json", exclude_none=True)
        for decoder in stored["decoders"]:
            if "model" in decoder:
                decoder["model"] = f"initial-models/{decoder['name']}"
        started = datetime.now().astimezone().isoformat(timespec="seconds")
        create(path, "run", force, {"started": started, "origin": origin, "config": stored})
        for decoder in config.decoders:
            if decoder.model:
                shutil.copytree(decoder.model, path / "initial-models" / decoder.name)
        self._lines: dict[str, list[bytes]] = defaultdict(list)
        self._spikes: list[Spikes] = []
        self._queue: queue.Queue[dict[str, bytes] | None] = queue.Queue(_MAX_WAITING)
        self._thread = threading.Thread(target=self._write, name="run log", daemon=True)
        self._thread.start()

    def add(self, table: str, record: Any) -> None:
        self._lines[f"{table}.jsonl"].append(encode_json(record))

    def add_spikes(self, spikes: Spikes) -> None:
        self._spikes.append(spikes)

    def flush(self) -> None:
        # Spikes go first: after a kill, every logged estimate still has its input.
        chunks = {"spikes.npys": _pack(Spikes.join(self._spikes))} if self._spikes else {}
        for name in sorted(self._lines, key=lambda name: name == "estimates.jsonl"):
            chunks[name] = b"\n".join(self._lines[name]) + b"\n"
        self._lines.clear()
        self._spikes.clear()
        try:
            self._queue.put(chunks, block=self._patient)
        except queue.Full:
            self.dropped += 1
            self.fault = "the disk is not keeping up"

    def close(self) -> None:
        self._patient = True
        self.flush()
        self._queue.put(None)
        self._thread.join()

    def _write(self) -> None:
        while (chunks := self._queue.get()) is not None:
            try:
                for name, chunk in chunks.items():
                    _append(self.path / name, chunk)
                self.fault = None
            except OSError as error:
                self.dropped += 1
                self.fault = str(error.strerror or error)


def _append(path: Path, chunk: bytes) -> None:
    """All of the chunk or none, so that a disk that was full for a while leaves whole records."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        if file.write(chunk) != len(chunk):
            file.truncate(size)
            raise OSError("no space left on the disk")


def _pack(spikes: Spikes) -> bytes:
    fields = [("time", "<f8"), ("group", "<i8"), ("unit", "<i8"), ("width", "<f4")]
    table = np.empty(len(spikes), [*fields, ("marks", "<f4", spikes.marks.shape[1:])])
    table["time"], table["group"], table["unit"] = spikes.times, spikes.groups, spikes.units
    table["width"], table["marks"] = spikes.widths, spikes.marks
    buffer = io.BytesIO()
    np.save(buffer, table, allow_pickle=False)
    return buffer.getvalue()
