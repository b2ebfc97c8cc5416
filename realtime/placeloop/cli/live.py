"""The commands of a live session."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from placeloop.cli import options as opt
from placeloop.errors import InputError, RunError

if TYPE_CHECKING:
    from collections.abc import Callable

    from placeloop.assembly import Assembly
    from placeloop.config.config import Config
    from placeloop.config.space import SpaceConfig
    from placeloop.live.session import Session


def assemble_from(
    origin: object, config: "Config", default_space: "Callable[[], SpaceConfig | None]"
) -> "Assembly":
    """Check everything that can be checked before the stream starts, naming the config."""
    from placeloop.assembly import assemble

    try:
        assembly = assemble(config, default_space)
        assembly.engine()
    except InputError as error:
        raise InputError(f"{origin}: {error}" if origin else str(error)) from error
    opt.note_devices(assembly)
    return assembly


def live_session(config: "Config", origin: str, out: Path | None, **settings: Any) -> "Session":
    from placeloop.cli.attend import default_out
    from placeloop.live.session import Session
    from placeloop.plugins import load_plugin

    assembly = assemble_from(origin, config, lambda: None)
    source = load_plugin("sources", config.source.kind)(config.source)
    position = config.position
    tracker = None if position.kind == "none" else load_plugin("trackers", position.kind)(position)
    return Session(assembly, source, tracker, out or default_out(), origin, **settings)


def run(
    config: opt.ConfigPath,
    out: opt.RunOut = None,
    headless: opt.Headless = False,
    duration: opt.Duration = None,
    arm: Annotated[bool, Option("--arm", help="Start with triggers armed.")] = False,
    force: opt.Force = False,
) -> None:
    """Decode a live stream, and drive the outputs."""
    from placeloop.cli.attend import attend
    from placeloop.config.loading import load_config

    session = live_session(
        load_config(config),
        str(config),
        out,
        armed=arm,
        drive_outputs=True,
        duration_s=duration,
        force=force,
    )
    attend(session, headless)


def replay(
    recording: opt.RecordingPath,
    config: opt.ConfigOption = None,
    position: opt.PositionOption = None,
    speed: opt.Speed = "1",
    out: opt.RunOut = None,
    headless: opt.Headless = False,
    duration: opt.Duration = None,
    model: Annotated[
        list[Path] | None, Option(help="Decode with this saved model; repeatable.")
    ] = None,
    drive_outputs: Annotated[
        bool, Option("--drive-outputs", help="Send real stimuli to the config's outputs.")
    ] = False,
    force: opt.Force = False,
) -> None:
    """Decode a recording as if it were live. Triggers are armed, but reach no output."""
    from placeloop.cli.attend import attend, default_out
    from placeloop.live.playback_source import PlaybackSource
    from placeloop.live.session import Session
    from placeloop.recordings import open_recording, replaying
    from placeloop.recordings.playback import space_of
    from placeloop.storage.folders import kind_of

    pace, settings = opt.parse_speed(speed), opt.optional_config(config)
    if drive_outputs and pace != 1:
        raise InputError(
            "--drive-outputs works only at --speed 1, where lock-outs last as long as they say."
        )
    data = open_recording(recording, position)
    repeat = kind_of(recording) == "run" and config is None and not model
    if repeat:
        settings = replaying.config_of_run(recording)
        if settings.needs_signal:
            opt.note("A run holds no continuous signal, so ripple and theta triggers stay silent.")
    else:
        data, settings = replaying.afresh(data, settings, model or [])
        if not settings.decoders and not config:
            opt.note(
                "Nothing is decoded: that needs spikes or wide-band, and position (--position)."
            )
    needs_space = settings.decoders or data.tracked.any()
    assembly = assemble_from(config, settings, lambda: space_of(data) if needs_space else None)
    replaying.check_networks(assembly, data)
    session = Session(
        assembly,
        PlaybackSource(data, pace),
        None,
        out or default_out(),
        str(recording),
        armed=not repeat,
        drive_outputs=drive_outputs,
        real_time=drive_outputs,
        duration_s=duration,
        force=force,
    )
    attend(session, headless)


def serve(
    recording: opt.RecordingPath,
    address: Annotated[str | None, Option(help="[default: tcp://127.0.0.1:5556]")] = None,
    speed: opt.Speed = "1",
    config: Annotated[Path | None, Option(help="Send to this config's source and tracker.")] = None,
    position: opt.PositionOption = None,
    wait: Annotated[bool, Option(help="Start when the first client connects.")] = True,
) -> None:
    """Stand in for Open Ephys and the tracker, playing a recording once."""
    from placeloop.plugins import load_plugin
    from placeloop.recordings import open_recording

    pace, settings = opt.parse_speed(speed), opt.optional_config(config)
    if address:
        source = settings.source.model_copy(update={"address": opt.checked_address(address)})
        settings = settings.model_copy(update={"source": source})
    data = open_recording(recording, position)
    try:
        server = load_plugin("servers", settings.source.kind)(settings)
    except ValueError as error:
        raise InputError(f"{config}: serve cannot stand in for this source: {error}") from error
    if data.tracked.any():
        points = data.position[data.tracked]
        bounds = [[int(axis.min() // 1), int(axis.max() // 1) + 1] for axis in points.T]
        opt.note(f"Positions lie within bounds_cm = {bounds}")
    server.serve(data, pace, wait, opt.note)


def monitor(address: opt.PublishAddress = opt.DEFAULT_PUBLISH_ADDRESS) -> None:
    """Watch a run in a window. Closing it does not touch the run."""
    from placeloop.monitor import has_display

    opt.checked_address(address)
    if not has_display():
        raise RunError("there is no display for the monitor; run it on a computer with a screen.")
    try:
        from placeloop.monitor.window import show_monitor
    except ImportError as error:
        raise RunError(
            f"Qt cannot start ({error}); install the libraries that the README lists."
        ) from error
    show_monitor(address)


def control(
    action: Annotated[str, Argument(help="arm, disarm, freeze, resume or stop.")],
    address: opt.PublishAddress = opt.DEFAULT_PUBLISH_ADDRESS,
) -> None:
    """Arm or disarm a run on this computer, freeze or resume its learning, or stop it."""
    from placeloop.live.control import ACTIONS, read_status, send_command

    if action not in ACTIONS:
        raise InputError(f'unknown action "{action}"; use one of: {", ".join(ACTIONS)}.')
    send_command(read_status(opt.checked_address(address))["control"], action)
    print(f"Done: {action}")
