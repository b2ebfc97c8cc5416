"""Reading a run, finished or not."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, get_args

import msgspec
import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Decision, Phase, Spikes
from placeloop.core.settings import validate
from placeloop.engine.config import Config
from placeloop.spaces import build_space
from placeloop.spaces.settings import SpaceConfig
from placeloop.spaces.space import Space
from placeloop.storage.events import SENT, Counts, Delivery, Progress, Provider, Watched
from placeloop.storage.folders import inside, read_manifest
from placeloop.storage.journal import Entry
from placeloop.storage.npy import tables_in
from placeloop.storage.run_log import SPIKING_MODEL
from placeloop.triggers.settings import conditions

Record = dict[str, Any]
Logged = TypeVar("Logged", bound=msgspec.Struct)
_MAX_LINE_BYTES = 1_000_000


class Run:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = read_manifest(path, "run")
        if not isinstance(self.manifest.get("config"), dict):
            raise InputError(f"{path}: run.json has lost its config; copy the run again.")

    def records(self, table: str) -> Iterator[Record]:
        """The rows of "estimates", "positions" or "events". A kill may have cut the last short."""
        file = inside(self.path, f"{table}.jsonl")
        if not file.exists():
            return
        with file.open("rb") as lines:
            for number, line in enumerate(iter(lambda: lines.readline(_MAX_LINE_BYTES), b""), 1):
                try:
                    yield msgspec.json.decode(line, type=dict)
                except msgspec.DecodeError as error:
                    if line.endswith(b"\n") or len(line) == _MAX_LINE_BYTES:
                        raise InputError(
                            f"{file}, line {number}: damaged ({error}); remove that line."
                        ) from error

    def events(self, kind: type[Logged]) -> list[Logged]:
        """Those of one struct, in the order in which they were logged."""
        tag = kind.__struct_config__.tag
        with self.undamaged():
            records = self._logged([tag] if tag else get_args(Watched))
            return [msgspec.convert(each, kind) for each in records]

    def logged(self, *types: object) -> list[Record]:
        """Those with these values of "type", as they were written."""
        return list(self._logged(types))

    def _logged(self, types: Sequence[object]) -> Iterator[Record]:
        return (msgspec.json.decode(line) for kind, line in self._events if kind in types)

    @cached_property
    def _events(self) -> list[tuple[object, bytes]]:
        """Each one's type and its JSON, which takes a fifth of the memory that a dict does."""
        return [(each.get("type"), msgspec.json.encode(each)) for each in self.records("events")]

    @property
    def rehearsal(self) -> bool:
        """Whether it is known to have driven nothing. The first release did not always say."""
        if "rehearsal" in self.manifest:
            return bool(self.manifest["rehearsal"])
        simulated = any(each.outcome == "simulated" for each in self.events(Delivery))
        return simulated or self.manifest.get("origin") == "demo"

    @property
    def space(self) -> SpaceConfig | None:
        table = self.manifest["config"].get("space")
        return None if table is None else validate(SpaceConfig, table, self.path)

    @property
    def decoder_names(self) -> list[str]:
        """Of those whose estimates were logged, which a trigger's rival's are not."""
        config = self.manifest["config"]
        rivals = [each.get("rival") for _, each in conditions(config.get("triggers", ()))]
        return [decoder["name"] for decoder in config["decoders"] if decoder["name"] not in rivals]

    def spaces(self) -> dict[str, Space]:
        """The space, under the name of each decoder that worked in it."""
        return dict.fromkeys(self.decoder_names, build_space(self.space)) if self.space else {}

    def config(self) -> Config:
        """The config as it was used, with the run's own copies of the models it began from."""
        config = validate(Config, self.manifest["config"], self.path)

        def copied(table: Any, name: str) -> Any:
            own = {"model": inside(self.path, f"initial-models/{name}")}
            return table.model_copy(update=own) if table and table.model else table

        decoders = [copied(each, each.name) for each in config.decoders]
        spiking = copied(config.spiking, SPIKING_MODEL)
        return config.model_copy(update={"decoders": decoders, "spiking": spiking})

    def latest_model(self, decoder: str) -> Path | None:
        """What the decoder had learnt by the end, or by its last checkpoint, or else began with."""
        checkpoints = sorted(self.path.glob("checkpoints/*[0-9]"), reverse=True)
        folders = ["models", *(f"checkpoints/{one.name}" for one in checkpoints), "initial-models"]
        models = (inside(self.path, f"{folder}/{decoder}") for folder in folders)
        return next((model for model in models if model.is_dir()), None)

    def estimates(self, decoder: str) -> tuple[Array, Array]:
        """One decoder's times and positions."""
        rows = (
            (row["time"] - row.get("lag_s", 0), *row["position"])
            for row in self.records("estimates")
            if row["decoder"] == decoder
        )
        with self.undamaged():
            table = np.fromiter(rows, np.dtype((float, 1 + self._dims)))
        return table[:, 0], table[:, 1:]

    def lag_s(self, decoder: str) -> float:
        rows = (row for row in self.records("estimates") if row["decoder"] == decoder)
        return next(rows, {}).get("lag_s", 0.0)

    def posterior_times(self, decoder: str) -> Array:
        """The times of those that were kept, in order."""
        with self.undamaged():
            times = [table["time"].copy() for table in self._posterior_tables(decoder)]
            return np.unique(np.concatenate([np.zeros(0), *times]))

    def posteriors(self, decoder: str, times: Array | None = None) -> tuple[Array, Array]:
        """Their times, and each as a share of its peak.

        A long run's fill gigabytes, so give the `times` that are needed, from `posterior_times`.
        """
        times = self.posterior_times(decoder) if times is None else np.unique(times)
        shares = np.zeros((0, 0), np.float16)
        with self.undamaged():
            for table in self._posterior_tables(decoder) if len(times) else ():
                if not len(shares):
                    shares = np.zeros((len(times), table["share"].shape[1]), np.float16)
                rows = times.searchsorted(table["time"]).clip(max=len(times) - 1)
                wanted = times[rows] == table["time"]
                shares[rows[wanted]] = table["share"][wanted]
        return times, shares

    def _posterior_tables(self, decoder: str) -> Iterator[Array]:
        return tables_in(inside(self.path, f"posteriors-{decoder}.npys"))

    def positions(self) -> tuple[Array, Array]:
        lost = (np.nan, np.nan)
        rows = (
            (row["time"], *(row["position"] or ()), *lost)[:3] for row in self.records("positions")
        )
        with self.undamaged():
            table = np.fromiter(rows, np.dtype((float, 3)))
        dims = int(np.isfinite(table[:, 1:]).any(axis=0).sum()) or self._dims
        return table[:, 0], table[:, 1 : 1 + dims]

    def spikes(self) -> Iterator[Spikes]:
        with self.undamaged():
            for table in tables_in(inside(self.path, "spikes.npys")):
                yield Spikes.of(
                    *(table[key] for key in ("time", "group", "marks", "unit", "width"))
                )

    def phases(self) -> list[tuple[str, float, float]]:
        """Each one's name, start and end, in order. The end is infinite if the run ended first."""
        begun = self.events(Phase)
        ends = [*(each.time for each in begun[1:]), np.inf]
        return [
            (one.name, one.time, end) for one, end in zip(begun, ends, strict=False) if one.name
        ]

    def journal(self) -> list[Entry]:
        with self.undamaged():
            return msgspec.convert(list(self.records("stimuli")), list[Entry])

    def deliveries(self) -> list[Delivery]:
        """With those that were being sent when the run was killed, which are unconfirmed."""
        logged = self.events(Delivery)
        known = {(each.number, each.output) for each in logged}
        return logged + [
            Delivery(each.time, each.number, each.trigger, each.output, "unconfirmed")
            for each in self.journal()
            if (each.number, each.output) not in known
        ]

    def counts(self) -> dict[str, Any]:
        with self.undamaged():
            return self._counts()

    def _counts(self) -> dict[str, Any]:
        last, deliveries = [Counts(), *self.events(Progress)][-1], self.deliveries()
        return {
            **{key: getattr(last, key) for key in Counts.__struct_fields__},
            "spikes": sum(map(len, self.spikes())),
            "ttl_edges": len(self.logged("ttl")),
            "positions": sum(row["position"] is not None for row in self.records("positions")),
            "estimates": sum(1 for _ in self.records("estimates")),
            "triggers": len({each.number for each in deliveries if each.outcome in SENT}),
            "gaps": len(self.logged("gap")),
            "decisions": Counter(each.reason or each.outcome for each in self.events(Decision)),
            "deliveries": Counter(each.outcome for each in deliveries),
            "providers": {each.decoder: each.provider for each in self.events(Provider)},
            "finished": bool(self.logged("end")),
        }

    @contextmanager
    def undamaged(self) -> Iterator[None]:
        """Around code that relies on the records' keys and types."""
        try:
            yield
        except (LookupError, TypeError, ValueError, msgspec.ValidationError) as error:
            raise InputError(
                f"{self.path}: a record is damaged ({error!r}); copy the run again."
            ) from error

    @property
    def _dims(self) -> int:
        return self.space.dims if self.space else 2
