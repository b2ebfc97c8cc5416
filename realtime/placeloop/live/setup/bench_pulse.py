"""One pulse for the bench, and the loop delay if it is wired back."""

from queue import SimpleQueue
from time import perf_counter, sleep

from placeloop.core.errors import InputError, RunError
from placeloop.core.intervals import Intervals
from placeloop.core.messages import Clock, Message, Ttl
from placeloop.engine.config import Config
from placeloop.engine.rig.output import Stimulus
from placeloop.engine.rig.source import Source
from placeloop.live.gate import Order
from placeloop.live.inlet import source_of
from placeloop.live.output_worker import OutputWorker
from placeloop.storage.events import Delivery
from placeloop.triggers.interlock import Interlock
from placeloop.triggers.settings import TriggerPolicy

_PATIENCE_S = 5.0
_ECHO_S = 2.0


def loopback_fault(config: Config, name: str) -> str | None:
    """Why this output's `loopback_line` can measure nothing, with the remedy."""
    settings = config.outputs[name]
    if not (line := settings.loopback_line):
        return None
    if line == settings.software_line:
        return (
            f"loopback_line {line} is the output's own line, which rises in Open Ephys without any "
            "wire. Wire the stimulus to a digital input with another number, and name that."
        )
    if line > config.source.ttl_lines:
        return (
            f"loopback_line {line} is not among the {config.source.ttl_lines} lines that the "
            "source carries. Wire the stimulus to a lower one."
        )
    return None


def fire_test_pulse(config: Config, name: str) -> float | None:
    """Returns the delay in ms, on the sample clock, from the newest sample to the pulse's edge."""
    settings = config.outputs[name]
    if fault := loopback_fault(config, name):
        raise InputError(f"[outputs.{name}]: {fault}")
    interlock = Interlock(config.interlock, {"test": settings.pulse_ms / 1000}, Intervals())
    interlock.obey("arm")
    outcome, reason, _ = interlock.request(TriggerPolicy(name="test"), 0.0, 0.0, None)
    if outcome != "fire":
        raise RunError(f"the interlock held the pulse ({reason}); see [interlock] in the config.")

    reports: SimpleQueue[Delivery] = SimpleQueue()
    worker = OutputWorker(name, settings, reports.put)
    source: Source | None = None
    try:
        worker.tried.wait(_PATIENCE_S)
        if worker.fault:
            raise RunError(f'output "{name}": {worker.fault}')
        newest = 0.0
        if settings.loopback_line:
            # Detection mode makes the clock the block's true end.
            source = source_of(config.with_spikes("detect"))
            source.open(with_signal=False)
            newest = _await_fresh_block(source)
        now = perf_counter()
        worker.submit(
            Order(Stimulus(0, "test", newest), now, now + config.interlock.max_delay_ms / 1000)
        )
        edge = _await_edge(source, settings.loopback_line) if source else None
        while reports.empty() and perf_counter() < now + _PATIENCE_S:
            sleep(0.005)
        sleep(max(now + settings.pulse_ms / 1000 + 0.02 - perf_counter(), 0))
    finally:
        worker.begin_closing()
        worker.join(_PATIENCE_S)
        if source:
            source.close()

    delivery = reports.get()
    if delivery.outcome != "delivered":
        raise RunError(f'output "{name}": the pulse was {delivery.outcome} ({delivery.detail}).')
    if worker.may_be_high:
        raise RunError(f'could not confirm that "{name}" went low; check the stimulator.')
    if source and edge is None:
        raise RunError(
            f"the pulse was sent, but line {settings.loopback_line} did not rise. Check the wire, "
            "and that loopback_line counts from 1."
        )
    return None if edge is None else (edge - newest) * 1000


def _read(source: Source) -> list[Message]:
    source.wait(0.005)
    return source.read() or []


def _await_fresh_block(source: Source) -> float:
    """A run decides just after a block has arrived, so the test pulse does too."""
    deadline, blocks = perf_counter() + _PATIENCE_S, 0
    while perf_counter() < deadline:
        clocks = [message for message in _read(source) if isinstance(message, Clock)]
        blocks += bool(clocks)
        if blocks == 5:
            return clocks[-1].time
    raise RunError(
        "no stream arrived, so no pulse was sent. Start acquisition, or remove loopback_line."
    )


def _await_edge(source: Source, line: int | None) -> float | None:
    deadline = perf_counter() + _ECHO_S
    while perf_counter() < deadline:
        for message in _read(source):
            if isinstance(message, Ttl) and message.line == line and message.high:
                return message.time
    return None
