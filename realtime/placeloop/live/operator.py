"""What the operator's requests do."""

import math

from msgspec import structs

from placeloop.core.errors import InputError
from placeloop.core.messages import Action, Change, Command, Event, Note
from placeloop.live.control import ControlServer, Request
from placeloop.live.decoding import Decoding
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.playback_source import PlaybackSource


class Operator:
    """The engine hears each event at once, and may refuse it. The log waits for a stream time.

    `playback` is the source, if its pace may be changed.
    """

    def __init__(
        self,
        control: ControlServer,
        decoding: Decoding,
        dispatcher: Dispatcher,
        playback: PlaybackSource | None,
    ) -> None:
        self.armed = self.stopping = False
        self.control, self.playback = control, playback
        self._decoding, self._dispatcher = decoding, dispatcher
        self._unlogged: list[Event] = []

    def listen(self) -> None:
        self.control.serve(self.obey)

    def command(self, action: Action) -> None:
        self._tell(Command(self._decoding.engine.time, action))

    def take_events(self, start: float) -> list[Event]:
        """Those since the last call. One from before the stream is placed at its `start`."""
        events, self._unlogged = self._unlogged, []
        return [
            each if each.time > -math.inf else structs.replace(each, time=start) for each in events
        ]

    def obey(self, request: Request) -> str | None:
        time, playback = self._decoding.engine.time, self.playback
        match request.action:
            case "stop":
                self.stopping = True
            case "arm" | "disarm" as action:
                self.armed = action == "arm"
                self.command(action)
                if not self.armed:
                    self._dispatcher.cancel("disarmed", abort=True)
            case "freeze" | "resume" as action:
                self.command(action)
            case "note":
                self._tell(Note(time, request.text))
            case "set":
                self._tell(Change(time, request.values))
            case "save":
                remark = f"saved the model in {self._decoding.saver.keep()}"
                self._tell(Note(time, remark))
                return remark
            case action if playback:
                playback.pace(
                    request.speed if action == "speed" else playback.speed, action == "pause"
                )
            case action:
                raise InputError(f'"{action}" is for a replay that drives no output.')
        return None

    def _tell(self, event: Event) -> None:
        self._decoding.engine.push(event)
        self._unlogged.append(event)
