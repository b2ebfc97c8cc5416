"""What the operator's requests do. Those that concern the engine wait to be stamped and logged."""

from collections.abc import Callable
from functools import partial

from placeloop.core.errors import InputError
from placeloop.core.messages import Action, Change, Command, Event, Note
from placeloop.engine.changes import changed
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.live.control import Request
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.model_saver import ModelSaver
from placeloop.live.playback_source import PlaybackSource


class Operator:
    """`playback` is the source, if its pace may be changed."""

    def __init__(
        self,
        engine: Engine,
        dispatcher: Dispatcher,
        saver: ModelSaver,
        playback: PlaybackSource | None,
        armed: bool,
    ) -> None:
        self.armed, self.stopping, self.playback = armed, False, playback
        self._engine, self._dispatcher, self._saver = engine, dispatcher, saver
        self._waiting: list[Callable[[float], Event]] = []
        self._changed: Config | None = None
        if armed:
            self.command("arm")

    @property
    def config(self) -> Config:
        """The settings, with the changes that have not yet reached the engine."""
        return self._changed or self._engine.config

    def command(self, action: Action) -> None:
        self._waiting.append(partial(Command, action=action))

    def take_events(self, time: float) -> list[Event]:
        waiting, self._waiting, self._changed = self._waiting, [], None
        return [stamp(time) for stamp in waiting]

    def obey(self, request: Request) -> str | None:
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
                self._waiting.append(partial(Note, text=request.text))
            case "set":
                config = changed(self.config, request.values)
                self._engine.check_triggers(config)
                self._changed = config
                self._waiting.append(partial(Change, values=request.values))
            case "save":
                remark = f"saved the model in {self._saver.keep()}"
                self._waiting.append(partial(Note, text=remark))
                return remark
            case _ if self.playback is None:
                raise InputError(f'"{request.action}" is for a replay that drives no output.')
            case action:
                assert self.playback is not None
                speed = request.speed if action == "speed" else self.playback.speed
                self.playback.pace(speed, paused=action == "pause")
        return None
