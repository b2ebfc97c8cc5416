"""One thread for each output, so that no device can stall decoding or another device."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from placeloop.core.plugins import load_plugin
from placeloop.engine.rig.output import Output, OutputSettings, Stimulus
from placeloop.storage.events import Delivery, Fate

_PROBE_S = 1.0
_RETRY_S = 0.25
_MAX_WAITING = 64

WriteAhead = Callable[[dict[str, Any]], None]


@dataclass
class Order:
    """A stimulus to be sent between two readings of `perf_counter`, or not at all."""

    stimulus: Stimulus
    earliest: float
    latest: float

    def refusal(self, output: str | None, write_ahead: WriteAhead) -> Delivery | None:
        """Put the stimulus on record, and say so if it must then not be sent."""
        try:
            if perf_counter() <= self.latest:
                write_ahead({**vars(self.stimulus), "output": output})
        except OSError as error:
            return self.ends_as(output, "cancelled", detail=f"it could not be logged: {error}")
        now = perf_counter()
        return self.ends_as(output, "late", now) if now > self.latest else None

    def ends_as(
        self, output: str | None, fate: Fate, at: float | None = None, detail: str | None = None
    ) -> Delivery:
        stimulus = self.stimulus
        delay_ms = None if at is None else (at - self.earliest) * 1000
        return Delivery(
            stimulus.time, stimulus.number, stimulus.trigger, output, fate, delay_ms, detail
        )


class OutputWorker:
    """`fault` is None while the device works. Every order gets exactly one `report`.

    `write_ahead` puts a stimulus on record first. If it raises, the stimulus is not sent.
    """

    def __init__(
        self,
        name: str,
        settings: OutputSettings,
        report: Callable[[Delivery], None],
        write_ahead: WriteAhead = lambda _: None,
    ) -> None:
        self.name = name
        self.fault: str | None = "not connected yet"
        self.may_be_high = False
        self.tried = threading.Event()
        self._device: Output = load_plugin("outputs", settings.kind)(settings)
        self._pulse_s = settings.pulse_ms / 1000
        self._report, self._write_ahead = report, write_ahead
        self._changed = threading.Condition()
        self._orders: list[Order] = []
        self._sending: Order | None = None
        self._pulse_ends: float | None = None
        self._closing = self._aborting = False
        self._thread = threading.Thread(target=self._run, name=f"output {name}", daemon=True)
        self._thread.start()

    def submit(self, order: Order) -> None:
        with self._changed:
            if self.fault or len(self._orders) >= _MAX_WAITING:
                self._report(order.ends_as(self.name, "failed", detail=self.fault or "queue full"))
                return
            self._orders.append(order)
            self._orders.sort(key=lambda each: each.earliest)
            self._changed.notify()

    def cancel(self, reason: str, abort: bool = False, fate: Fate = "cancelled") -> None:
        """Drop what has not been sent. With `abort`, also end a pulse that is under way."""
        with self._changed:
            while self._orders:
                self._report(self._orders.pop(0).ends_as(self.name, fate, detail=reason))
            self._aborting |= abort
            self._changed.notify()

    def watch(self, now: float) -> None:
        """Notice a device that hangs without a timeout of its own."""
        order = self._sending
        if order and now > order.latest + _PROBE_S and not self.fault:
            self.fault = "not answering"
            self.cancel(self.fault, fate="failed")

    def begin_closing(self) -> None:
        self._closing = True
        self.cancel("the run ended", abort=True)

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)
        if order := self._sending:
            self._report(order.ends_as(self.name, "unconfirmed", detail="not answering"))

    def _run(self) -> None:
        while True:
            last_try = self._closing
            try:
                self._device.open()
                self._lower()
                self.fault = None
                self.tried.set()
                self._serve()
                self._lower()
                return
            except Exception as error:  # a lab's own plugin may raise anything
                was_working, self.fault = self.fault is None, str(error) or type(error).__name__
                self.tried.set()
                self.cancel(self.fault, fate="failed")
            finally:
                with contextlib.suppress(Exception):
                    self._device.close()
            if last_try or (self._closing and not self.may_be_high):
                return
            if not was_working:  # the first retry is immediate, since the line may be high
                with self._changed:
                    self._changed.wait_for(lambda: self._closing, _RETRY_S)

    def _serve(self) -> None:
        next_probe = perf_counter() + _PROBE_S
        while True:
            order = self._next_order(next_probe)
            if order:
                self._send(order)
            elif self._closing:
                return  # the caller lowers the line, and tries again if that fails
            elif self._pulse_ends is not None:
                if self._aborting or not self._device.self_timed:
                    self._lower()
                self._pulse_ends, self.may_be_high = None, False
            elif perf_counter() >= next_probe:
                if not self._orders:
                    self._device.probe()
                next_probe = perf_counter() + _PROBE_S

    def _next_order(self, next_probe: float) -> Order | None:
        """Wait for an order that is due; None when a pulse must end, or it is time to probe."""
        with self._changed:
            while not self._closing:
                now, until = perf_counter(), next_probe
                if self._pulse_ends is not None:
                    until = now if self._aborting else self._pulse_ends
                elif self._orders:
                    if self._orders[0].earliest <= now:
                        self._aborting = False
                        return self._orders.pop(0)
                    until = self._orders[0].earliest
                if until <= now:
                    break
                self._changed.wait(until - now)
        return None

    def _send(self, order: Order) -> None:
        refusal = order.refusal(self.name, self._write_ahead)
        if refusal or self._aborting:  # a disarm may have come while the disk was waited for
            self._report(refusal or order.ends_as(self.name, "cancelled", detail="disarmed"))
            return
        now = perf_counter()
        self._sending, self.may_be_high = order, True
        try:
            self._device.pulse(order.stimulus)
        except Exception as error:
            self._report(order.ends_as(self.name, "unconfirmed", now, str(error)))
            raise
        finally:
            self._sending = None
        self.fault, self._pulse_ends = None, now + self._pulse_s
        self._report(order.ends_as(self.name, "delivered", now))

    def _lower(self) -> None:
        self._device.low()
        self._pulse_ends, self.may_be_high = None, False
