"""Reading a run, finished or not."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from placeloop.config.config import Config
from placeloop.config.loading import validate
from placeloop.config.space import SpaceConfig
from placeloop.errors import InputError
from placeloop.messages import Array, Command, Gap, Spikes, Ttl
from placeloop.recordings.recording import Recording
from placeloop.storage.folders import read_manifest

Record = dict[str, Any]


class Run:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = read_manifest(path, "run")
        if not isinstance(self.manifest.get("config"), dict):
            raise InputError(f"{path}: run.json has lost its config; copy the run again.")

    def records(self, table: str) -> Iterator[Record]:
        """The rows of "estimates", "positions" or "events". A kill may have cut the last short."""
        file = self.path / f"{table}.jsonl"
        if not file.exists():
            return
        with file.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    yield msgspec.json.decode(line, type=dict)
                except msgspec.DecodeError as error:
                    if line.endswith(b"\n"):
                        raise InputError(
                            f"{file}, line {number}: damaged ({error}); remove that line."
                        ) from error

    def events(self, *types: str) -> list[Record]:
        return [event for event in self._events if event.get("type") in types]

    @cached_property
    def _events(self) -> list[Record]:
        return list(self.records("events"))

    @property
    def space(self) -> SpaceConfig | None:
        table = self.manifest["config"].get("space")
        return None if table is None else validate(SpaceConfig, table, self.path)

    @property
    def decoder_names(self) -> list[str]:
        return [decoder["name"] for decoder in self.manifest["config"]["decoders"]]

    def config(self) -> Config:
        """The config as it was used, with the run's own copies of the models it began from."""
        config = validate(Config, self.manifest["config"], self.path)
        decoders = [
            each.model_copy(update={"model": self.path / "initial-models" / each.name})
            if each.model
            else each
            for each in config.decoders
        ]
        return config.model_copy(update={"decoders": decoders})

    def estimates(self, decoder: str) -> tuple[Array, Array]:
        """One decoder's times and positions."""
        rows = [
            (row["time"] - row.get("lag_s", 0), *row["position"])
            for row in self.records("estimates")
            if row["decoder"] == decoder
        ]
        table = np.array(rows, float).reshape(-1, 1 + self._dims)
        return table[:, 0], table[:, 1:]

    def positions(self) -> tuple[Array, Array]:
        rows = list(self.records("positions"))
        dims = max((len(row["position"] or ()) for row in rows), default=0) or self._dims
        points = [row["position"] or [np.nan] * dims for row in rows]
        return np.array([row["time"] for row in rows]), np.array(points, float).reshape(-1, dims)

    def spikes(self) -> Iterator[Spikes]:
        path = self.path / "spikes.npys"
        if not path.exists():
            return
        with path.open("rb") as file:
            while True:
                try:
                    table = np.load(file, allow_pickle=False)
                except (EOFError, ValueError):
                    return
                yield Spikes.of(
                    *(table[key] for key in ("time", "group", "marks", "unit", "width"))
                )

    def as_recording(self) -> Recording:
        """The logged input, which gives the same estimates again."""
        progress = self.events("progress")
        if not progress:
            raise InputError(f"{self.path}: this run received no data, so there is none to use.")
        changes = [
            msgspec.convert(event, Ttl | Gap | Command)
            for event in self.events("ttl", "gap", "command")
        ]
        times, points = self.positions()
        return Recording(
            self.path,
            spikes=Spikes.join(list(self.spikes())).in_order(),
            position_times=times,
            position=points,
            changes=sorted(changes, key=lambda change: change.time),
            space=self.space,
            stated_span=(progress[0]["time"], progress[-1]["time"]),
        )

    def counts(self) -> dict[str, Any]:
        last = (self.events("progress") or [{}])[-1]
        deliveries = self.events("delivery")
        return {
            **{key: last.get(key, 0) for key in ("channels", "samples")},
            "spikes": sum(map(len, self.spikes())),
            "ttl_edges": len(self.events("ttl")),
            "positions": sum(row["position"] is not None for row in self.records("positions")),
            "estimates": sum(1 for _ in self.records("estimates")),
            "triggers": len(
                {each["number"] for each in deliveries if each["outcome"] == "delivered"}
            ),
            **{
                key: last.get(key, 0)
                for key in ("messages_lost", "messages_invalid", "spikes_late")
            },
            "gaps": len(self.events("gap")),
            "decisions": Counter(
                each["reason"] or each["outcome"] for each in self.events("decision")
            ),
            "deliveries": Counter(each["outcome"] for each in deliveries),
            "providers": {each["decoder"]: each["provider"] for each in self.events("provider")},
            "finished": bool(self.events("end")),
        }

    @property
    def _dims(self) -> int:
        return self.space.dims if self.space else 2
