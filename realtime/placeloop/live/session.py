"""Setting a run up, and taking it down with every line low."""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import zmq

from placeloop.assembly import Assembly
from placeloop.decoding.decoder import PoissonDecoder
from placeloop.errors import InputError, RunError
from placeloop.live.control import ControlServer
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.plugin_types import Source, Tracker
from placeloop.live.publisher import Publisher
from placeloop.live.reporter import Reporter, Status
from placeloop.live.runner import Runner
from placeloop.live.side_lane import SideLanes
from placeloop.live.warm_up import warm_up
from placeloop.storage.folders import check_free
from placeloop.storage.run_log import RunLog

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@dataclass(frozen=True)
class Session:
    """One run. Only with `drive_outputs` is any output opened."""

    assembly: Assembly
    source: Source
    tracker: Tracker | None
    out: Path
    origin: str
    armed: bool = False
    drive_outputs: bool = False
    real_time: bool = True
    duration_s: float | None = None
    force: bool = False

    def run(self, on_ready: Callable[[str], None], on_status: Callable[[Status], None]) -> Status:
        """Run to the end and return the last status. `on_ready` gets the publisher's address."""
        config = self.assembly.config
        self._check_out()
        with ExitStack() as stack:
            lanes = SideLanes(self.assembly.decoders, self.real_time)
            stack.callback(lanes.close)
            engine = replace(self.assembly, decoders=lanes.decoders).engine()
            context = zmq.Context()
            stack.callback(context.destroy)
            publisher = Publisher(context, config.publish)
            control = ControlServer(context)
            if self.tracker:
                self.tracker.open()
                stack.callback(self.tracker.close)
            warm_up(self.assembly)

            log = RunLog(self.out, config, self.origin, self.force, patient=not self.real_time)
            stack.callback(log.close)
            fixed = {"control": control.address, "rehearsal": not self.drive_outputs}
            reporter = Reporter(self.assembly, publisher, log, on_status, fixed)
            dispatcher = Dispatcher(config, self.drive_outputs)
            runner = Runner(
                self.assembly, engine, lanes, self.source, self.tracker, dispatcher, control, reporter,
                self.real_time, self.armed, self.duration_s,
            )  # fmt: skip
            stack.enter_context(on_stop_signals(lambda: runner.obey("stop")))
            try:
                dispatcher.await_devices()
                on_ready(publisher.address)
                stack.enter_context(_without_long_collections())
                self.source.open(config.needs_signal)
                stack.callback(self.source.close)
                runner.run()
            finally:
                still_high = dispatcher.close()
                reporter.record_deliveries(dispatcher)
                status = runner.report_status(ended=True)
                engine.prepare()
                self._save_models()
            reporter.record_end(status)
        if still_high:
            raise RunError(
                f"could not confirm that {', '.join(still_high)} went low; check the stimulator."
            )
        if log.dropped:
            raise RunError(
                f"{self.out}: {log.dropped} writes were lost, so the run has holes; check the disk."
            )
        return status

    def _check_out(self) -> None:
        check_free(self.out, "run", self.force)
        inputs = [
            Path(self.origin),
            *(each.model for each in self.assembly.config.decoders if each.model),
        ]
        if self.force and any(each.resolve().is_relative_to(self.out.resolve()) for each in inputs):
            raise InputError(f"{self.out}: holds this run's own input; choose another --out.")

    def _save_models(self) -> None:
        for decoder in self.assembly.decoders:
            if (
                isinstance(decoder, PoissonDecoder)
                and decoder.config.learn
                and decoder.model.stores
            ):
                self.assembly.save(decoder, self.out / "models" / decoder.name)


@contextmanager
def on_stop_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on Ctrl-C and its kin, in place of dying with a line still high."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if in_main and hasattr(signal, name)]
    previous = {number: signal.signal(number, lambda *_: stop()) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _without_long_collections() -> Iterator[None]:
    """Keep the collector off start-up's many objects: going through them would pause the loop."""
    gc.collect()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
