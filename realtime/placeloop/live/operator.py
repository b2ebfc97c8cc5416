"""What the operator's requests do."""

import math
from concurrent.futures import Future
from time import perf_counter

from msgspec import structs

from placeloop.core.errors import InputError
from placeloop.core.messages import Action, Change, Command, Event, Hold, Message, Note
from placeloop.engine.rig.output import NotSentError
from placeloop.live.control import ControlServer, Request
from placeloop.live.decoding import Decoding
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.playback_source import PlaybackSource
from placeloop.triggers.interlock import SWITCHED_OFF
from placeloop.triggers.phases import OFF_IN_PHASE
from placeloop.triggers.settings import OnRequest


class Operator:
    """The engine hears each event at once, and may refuse it. The log waits for a stream time.

    `playback` is the source, if that is a recording.
    """

    def __init__(
        self,
        control: ControlServer,
        decoding: Decoding,
        dispatcher: Dispatcher,
        playback: PlaybackSource | None,
    ) -> None:
        self.stopping = self._overrules = False
        self.control, self.playback = control, playback
        self._decoding, self._dispatcher = decoding, dispatcher
        self._unlogged: list[Event] = []
        self._interruptions: list[str] = []
        self._holds: dict[str, str] = {}
        self.disarmed_by: str | None = None

    @property
    def armed(self) -> bool:
        return self._dispatcher.gate.armed

    def stop(self) -> None:
        """A signal's handler may call this, and it takes effect even if the loop is stuck."""
        self.stopping = True
        self._shut("the run ended")

    def interrupt(self, why: str) -> None:
        """Disarm, from a signal's handler or another thread. The loop logs it when it can."""
        self._interruptions.append(why)
        self._shut("disarmed")

    def screen(self, messages: list[Message]) -> list[Message]:
        """A replayed run arms and disarms as it did, but never against this run's operator."""
        if not self.playback:
            return messages
        kept = []
        for each in messages:
            if isinstance(each, Hold) and self._dispatcher.drives_outputs:
                continue  # this run has a gate of its own
            if isinstance(each, Command) and each.action in ("arm", "disarm"):
                if self._overrules or self.stopping:
                    continue
                self._dispatcher.gate.armed = each.action == "arm"
            kept.append(each)
        return kept

    def listen(self) -> None:
        while self._interruptions:
            self.disarmed_by = why = self._interruptions.pop()
            self.tell(Note(self._decoding.engine.time, f"disarmed, as {why}"))
            self.obey(Request("disarm"))
        # So that a request that was refused in the end spends no cap.
        if (holds := self._dispatcher.requests.withdrawn()) != self._holds:
            for name in {**self._holds, **holds}:
                self.tell(Hold(self._decoding.engine.time, name, holds.get(name)))
            self._holds = holds
        self.control.serve(self.obey)

    def command(self, action: Action, name: str | None = None) -> None:
        self.tell(Command(self._decoding.engine.time, action, name))

    def take_events(self, start: float) -> list[Event]:
        """Those since the last call. One from before the stream is placed at its `start`."""
        events, self._unlogged = self._unlogged, []
        return [
            each if each.time > -math.inf else structs.replace(each, time=start) for each in events
        ]

    def obey(self, request: Request) -> str | Future[str] | None:
        engine, playback, name = self._decoding.engine, self.playback, request.name
        time = engine.time
        match request.action:
            case "stop":
                self.stop()
            case "arm":
                self._overrules, self._dispatcher.gate.armed = False, not self.stopping
                self.command("arm")
                self.disarmed_by = None
            case "disarm":
                self._shut("disarmed")
                self.command("disarm")
            case "freeze" | "resume" as action:
                self.command(action)
                if action == "resume" and not engine.phases.current.learn:
                    return "resume, but nothing is learnt in this phase"
            case "phase":
                self.command("phase", name)
                for trigger in engine.phases.off_in(engine.phases.named(name)):
                    self._dispatcher.cancel(OFF_IN_PHASE, trigger)
                return f'the phase is "{name}" from the next step'
            case "off":
                self.command("off", name)
                self._dispatcher.cancel(SWITCHED_OFF, name)
                return f'"{name}" is {SWITCHED_OFF}'
            case "on":
                self.command("on", name)
                return f'"{name}" is switched on' + f", but {OFF_IN_PHASE}" * (
                    name in engine.phases.off
                )
            case "fire":
                return self._fire(name)
            case "note":
                self.tell(Note(time, request.text))
            case "set":
                self.tell(Change(time, request.values))
            case "save":
                remark = f"saved the model in {self._decoding.saver.keep()}"
                self.tell(Note(time, remark))
                return remark
            case action if playback and not self._dispatcher.drives_outputs:
                playback.pace(
                    request.speed if action == "speed" else playback.speed, action == "pause"
                )
            case action:
                raise InputError(f'"{action}" is for a replay that drives no output.')
        return None

    def tell(self, event: Event) -> None:
        self._decoding.engine.push(event)
        self._unlogged.append(event)

    def _fire(self, output: str) -> Future[str]:
        """What the gate would refuse is refused now, so that it spends no cap."""
        engine, dispatcher, policy = self._decoding.engine, self._dispatcher, OnRequest.to(output)
        engine.triggers.check_name(Command(engine.time, "fire", output))
        if output not in engine.config.driven_outputs:
            raise InputError(
                f'"{output}" is not open, as no trigger fires it; set on_request = true under '
                f"[outputs.{output}], and start the run again."
            )
        gate, now = dispatcher.gate, perf_counter()
        reason = (
            "disarmed" if not gate.armed else gate.fault(policy, now) or gate.limit(policy, now)
        )
        if self.playback and self.playback.paused:
            reason = "paused"
        elif engine.phases.in_use and engine.phases.name is None:
            reason = "the last phase is over"
        if reason:
            self.tell(Note(engine.time, f'refused to fire "{output}": {reason}'))
            raise NotSentError(f"no stimulus was sent: {reason}.")
        self.command("fire", output)
        return dispatcher.requests.add(policy.name)

    def _shut(self, reason: str) -> None:
        self._overrules, self._dispatcher.gate.armed = True, False
        self._dispatcher.cancel(reason, abort=True)
