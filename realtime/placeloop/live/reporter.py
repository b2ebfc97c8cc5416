"""Everything that a run tells the world: the published stream, the log and the status."""

import math
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any

from msgspec import structs

from placeloop.core.messages import (
    Decision,
    Estimate,
    Features,
    Message,
    Position,
    Product,
    Spikes,
    Tracked,
)
from placeloop.decoders.bayesian.decoder import PoissonDecoder
from placeloop.engine.assembly import Assembly
from placeloop.engine.changes import thresholds_of
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.live.dispatcher import Dispatcher, Echo
from placeloop.live.posterior_keeper import PosteriorKeeper
from placeloop.live.publisher import Publisher
from placeloop.live.tally import Tally
from placeloop.spaces import OpenField
from placeloop.storage.run_log import RunLog

Status = dict[str, Any]


_MARKS_SHOWN = 512
# A change in any of these is logged as an event of that type.
_WATCHED = ("stream", "tracking", "decoders_behind", "log_fault", "model_fault")


class Reporter:
    """While it is `terse`, nothing is published that only the monitor needs."""

    def __init__(
        self,
        assembly: Assembly,
        engine: Engine,
        publisher: Publisher,
        log: RunLog,
        on_status: Callable[[Status], None],
        fixed: Status,
    ) -> None:
        self.tally = Tally(assembly.space)
        self.log, self.terse = log, False
        self._engine, self._publisher = engine, publisher
        self._posteriors = PosteriorKeeper(log.add_posterior)
        self._states: Status = {}
        self._marks_until = -math.inf
        self._described: tuple[Config, Status] | None = None
        self._on_status = on_status
        config, space = assembly.config, assembly.space
        self._shape = (space.rows, space.columns) if isinstance(space, OpenField) else None
        self._fixed = {
            **fixed,
            "run": str(log.path),
            "space": config.space and config.space.model_dump(mode="json", exclude_none=True),
        }
        self._faults: dict[str, str | None] = {}
        for network in assembly.networks:
            log.add(
                "events",
                {"type": "provider", "decoder": network.name, "provider": network.provider},
            )

    def publish_estimates(self, products: list[Product], arrival: float | None) -> None:
        """The one part of reporting that is urgent."""
        estimates = [product for product in products if isinstance(product, Estimate)]
        for estimate in estimates:
            self._publisher.send(b"estimate", estimate.summary())
        if estimates and arrival is not None:
            self.tally.add_latency((perf_counter() - arrival) * 1000)

    def publish_triggers(self, dispatcher: Dispatcher) -> None:
        for decision in dispatcher.announcements():
            record = {**structs.asdict(decision), "name": decision.trigger}
            self._publisher.send(b"trigger", {**record, "rehearsal": self._fixed["rehearsal"]})

    def record_input(self, message: Message) -> None:
        if isinstance(message, Position):
            self.tally.totals["positions"] += message.position is not None
            self.log.add("positions", message)
        else:
            self.record_event(message)

    def record_products(self, products: Iterable[Product]) -> None:
        for product in products:
            if isinstance(product, Estimate):
                if not self.terse:
                    header = {"time": product.time, "decoder": product.decoder}
                    posterior = product.posterior.reshape(self._shape or -1)
                    self._publisher.send_array(b"posterior", header, posterior)
                self._posteriors.add(product)
                self.log.add("estimates", product.summary())
                self.tally.add_estimate(product)
            elif isinstance(product, Spikes):
                self.tally.totals["spikes"] += len(product)
                self.log.add_spikes(product)
            elif isinstance(product, Features):
                self._publisher.send(b"features", product)
            elif isinstance(product, Tracked):
                self.tally.tracked = product
                self._publisher.send(b"position", product)
            else:
                self.record_event(product)

    def publish_levels(self) -> None:
        if (thresholds := self._engine.detectors.thresholds) and not self.terse:
            levels = {name: each.take_peak() for name, each in thresholds.items()}
            self._publisher.send(b"levels", {"time": self._engine.time, **levels})

    def record_event(self, event: Any) -> None:
        self.log.add("events", event)
        self._publisher.send(b"event", event)
        if isinstance(event, Echo):
            self.tally.loop_delay_ms.add(event.delay_ms)
        elif isinstance(event, Decision):
            self.tally.decisions[event.reason or event.outcome] += 1
            if event.outcome != "held":
                self._posteriors.keep_around(event.time)

    def record_deliveries(self, dispatcher: Dispatcher) -> None:
        deliveries = list(dispatcher.deliveries())
        for delivery in deliveries:
            self.tally.add_delivery(delivery)
            self.record_event(delivery)
        if deliveries:
            self.log.flush()

    def record_progress(self, time: float, counts: Status) -> None:
        latency = {"latency_ms": self.tally.take_latencies()}
        self.log.add("events", {"type": "progress", "time": time, **counts, **latency})

    def report_status(
        self, counts: Status, dispatcher: Dispatcher, config: Config, state: Status
    ) -> Status:
        tally, engine, state = self.tally, self._engine, {**state, "log_fault": self.log.fault}
        for key in _WATCHED if state["time"] is not None else ():
            if (state[key] or None) != self._states.get(key):
                self._states[key] = state[key] or None
                self.record_event({"type": key, "time": state["time"], "state": state[key]})
        faults = {name: worker.fault for name, worker in dispatcher.workers.items()}
        for name, fault in faults.items():
            if fault != self._faults.get(name):
                self.record_event(
                    {"type": "output", "time": state["time"], "output": name, "fault": fault}
                )
        self._faults = faults
        if state["time"] is not None:
            self.record_progress(state["time"], counts)
            self._publish_marks()
        self.log.flush()
        status = {
            **self._fixed,
            **state,
            **tally.totals,
            **counts,
            **self._describe(config),
            "frozen": engine.frozen,
            "decoders": {
                decoder.name: self._decoder_status(decoder) for decoder in engine.decoders
            },
            "decisions": dict(tally.decisions),
            "deliveries": dict(tally.deliveries),
            "output_faults": faults,
            "log_flushes_lost": self.log.dropped,
            "latency_ms": tally.latency_ms.summary(),
            "loop_delay_ms": tally.loop_delay_ms.summary(),
        }
        self._publisher.send(b"status", status)
        self._on_status(status)
        return status

    def record_end(self, status: Status) -> None:
        keys = ("time", "latency_ms", "loop_delay_ms", "log_flushes_lost")
        self.log.add("events", {"type": "end", **{key: status[key] for key in keys}})

    def _describe(self, config: Config) -> Status:
        if not self._described or self._described[0] is not config:
            triggers = [each.model_dump(mode="json", exclude_none=True) for each in config.triggers]
            self._described = (
                config,
                {"trigger_config": triggers, "thresholds": thresholds_of(config)},
            )
        return self._described[1]

    def _publish_marks(self) -> None:
        spikes = self._engine.spikes.in_order().between(self._marks_until, self._engine.time)
        spikes, self._marks_until = spikes[-_MARKS_SHOWN:], self._engine.time
        if spikes.marks.size and not self.terse:
            header = {"time": self._engine.time, "groups": spikes.groups.tolist()}
            self._publisher.send_array(b"marks", header, spikes.marks)

    def _decoder_status(self, decoder: Any) -> Status:
        estimate = self.tally.latest.get(decoder.name)
        model = decoder.model if isinstance(decoder, PoissonDecoder) else None
        return {
            "trained": bool(estimate and estimate.trained),
            "learnt_s": model and model.learnt_s,
            "learnt_share": model and float(model.visited.mean()),
            "recent_error_cm": self.tally.recent_error_cm(decoder.name),
        }
