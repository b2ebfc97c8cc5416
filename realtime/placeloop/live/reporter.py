"""Everything that a run tells the world: the published stream, the log and the status."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from time import perf_counter
from typing import Any

from msgspec import structs

from placeloop.assembly import Assembly
from placeloop.decoding.decoder import PoissonDecoder
from placeloop.engine import Engine
from placeloop.live.dispatcher import Dispatcher, Echo
from placeloop.live.plugin_types import SourceCounts
from placeloop.live.publisher import Publisher
from placeloop.live.tally import Tally
from placeloop.messages import (
    Decision,
    Estimate,
    Features,
    Message,
    Position,
    Product,
    Spikes,
    Tracked,
)
from placeloop.spaces import OpenField
from placeloop.storage.run_log import RunLog

Status = dict[str, Any]


class Reporter:
    def __init__(
        self,
        assembly: Assembly,
        publisher: Publisher,
        log: RunLog,
        on_status: Callable[[Status], None],
        fixed: Status,
    ) -> None:
        self.tally = Tally(assembly.space)
        self._assembly, self._publisher, self._log = assembly, publisher, log
        self._on_status = on_status
        config, space = assembly.config, assembly.space
        self._shape = (space.rows, space.columns) if isinstance(space, OpenField) else None
        self._fixed = {
            **fixed,
            "run": str(log.path),
            "space": config.space and config.space.model_dump(mode="json", exclude_none=True),
            "trigger_config": [
                each.model_dump(mode="json", exclude_none=True) for each in config.triggers
            ],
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
            self.tally.latency_ms.add((perf_counter() - arrival) * 1000)

    def publish_triggers(self, dispatcher: Dispatcher) -> None:
        for decision in dispatcher.announcements():
            record = {**structs.asdict(decision), "name": decision.trigger}
            self._publisher.send(b"trigger", {**record, "rehearsal": self._fixed["rehearsal"]})

    def record_input(self, message: Message) -> None:
        if isinstance(message, Position):
            self.tally.totals["positions"] += message.position is not None
            self._log.add("positions", message)
        else:
            self.record_event(message)

    def record_products(self, products: Iterable[Product]) -> None:
        for product in products:
            if isinstance(product, Estimate):
                self._publisher.send_posterior(product, self._shape or product.posterior.shape)
                self._log.add("estimates", product.summary())
                self.tally.add_estimate(product)
            elif isinstance(product, Spikes):
                self.tally.totals["spikes"] += len(product)
                self._log.add_spikes(product)
            elif isinstance(product, Features):
                self._publisher.send(b"features", product)
            elif isinstance(product, Tracked):
                self.tally.tracked = product
                self._publisher.send(b"position", product)
            else:
                self.record_event(product)

    def record_event(self, event: Any) -> None:
        self._log.add("events", event)
        self._publisher.send(b"event", event)
        if isinstance(event, Echo):
            self.tally.loop_delay_ms.add(event.delay_ms)
        elif isinstance(event, Decision):
            self.tally.decisions[event.reason or event.outcome] += 1
            if event.outcome == "fire":
                self._log.flush()  # a stimulus should be on record even if the run is killed next

    def record_deliveries(self, dispatcher: Dispatcher) -> None:
        deliveries = list(dispatcher.deliveries())
        for delivery in deliveries:
            self.tally.add_delivery(delivery)
            self.record_event(delivery)
        if deliveries:
            self._log.flush()

    def record_progress(self, time: float, engine: Engine, counts: SourceCounts) -> None:
        self._log.add("events", {"type": "progress", "time": time, **self._counts(engine, counts)})

    def report_status(
        self, engine: Engine, counts: SourceCounts, dispatcher: Dispatcher, state: Status
    ) -> Status:
        tally = self.tally
        faults = {name: worker.fault for name, worker in dispatcher.workers.items()}
        for name, fault in faults.items():
            if fault != self._faults.get(name):
                self.record_event(
                    {"type": "output", "time": state["time"], "output": name, "fault": fault}
                )
        self._faults = faults
        if state["time"] is not None:
            self.record_progress(state["time"], engine, counts)
        self._log.flush()
        status = {
            **self._fixed,
            **state,
            **tally.totals,
            **self._counts(engine, counts),
            "frozen": engine.frozen,
            "decoders": {
                decoder.name: self._decoder_status(decoder) for decoder in engine.decoders
            },
            "decisions": dict(tally.decisions),
            "deliveries": dict(tally.deliveries),
            "output_faults": faults,
            "log_fault": self._log.fault,
            "log_flushes_lost": self._log.dropped,
            "latency_ms": tally.latency_ms.summary(),
            "loop_delay_ms": tally.loop_delay_ms.summary(),
        }
        self._publisher.send(b"status", status)
        self._on_status(status)
        return status

    def record_end(self, status: Status) -> None:
        keys = ("time", "latency_ms", "loop_delay_ms", "log_flushes_lost")
        self._log.add("events", {"type": "end", **{key: status[key] for key in keys}})

    def _decoder_status(self, decoder: Any) -> Status:
        estimate = self.tally.latest.get(decoder.name)
        return {
            "trained": bool(estimate and estimate.trained),
            "learnt_s": decoder.model.learnt_s if isinstance(decoder, PoissonDecoder) else None,
            "recent_error_cm": self.tally.recent_error_cm(decoder.name),
        }

    @staticmethod
    def _counts(engine: Engine, counts: SourceCounts) -> Status:
        return {
            **asdict(counts),
            "spikes_late": engine.spikes.late,
            "spikes_invalid": engine.spikes.invalid,
        }
