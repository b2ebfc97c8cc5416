"""The command that stands in for a rig."""

from pathlib import Path
from typing import Annotated

from typer import Option

from placeloop.cli import options as opt
from placeloop.core.errors import InputError
from placeloop.recordings.reading import Reading


def serve(
    recording: opt.RecordingPath,
    reading: Reading,
    address: Annotated[str | None, Option(help="[default: tcp://127.0.0.1:5556]")] = None,
    speed: opt.Speed = "1",
    config: Annotated[Path | None, Option(help="Send to this config's source and tracker.")] = None,
    source: Annotated[
        str | None, Option(help="open-ephys [default], falcon or event-broadcaster.")
    ] = None,
    wait: Annotated[bool, Option(help="Start when the first client connects.")] = True,
) -> None:
    """Stand in for Open Ephys and the tracker, playing a recording once."""
    from placeloop.core.plugins import load_plugin
    from placeloop.core.settings import validate
    from placeloop.engine.config import Config

    pace, settings = opt.parse_speed(speed), opt.optional_config(config)
    if source and source != settings.source.kind:
        settings = settings.model_copy(
            update={"source": validate(Config, {"source": {"kind": source}}, "--source").source}
        )
    if address:
        moved = settings.source.model_copy(update={"address": opt.checked_address(address)})
        settings = settings.model_copy(update={"source": moved})
    data = opt.open_noting(recording, reading)
    try:
        server = load_plugin("servers", settings.source.kind)(settings.source, settings.position)
    except ValueError as error:
        raise InputError(f"{config}: serve cannot stand in for this source: {error}") from error
    if data.tracked.any():
        points = data.position[data.tracked]
        bounds = [[int(axis.min() // 1), int(axis.max() // 1) + 1] for axis in points.T]
        opt.note(f"Positions lie within bounds_cm = {bounds}")
    server.serve(data, pace, wait, opt.note)


COMMANDS = (serve,)
