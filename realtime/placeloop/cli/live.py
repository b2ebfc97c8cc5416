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


COMMANDS = (run, monitor, control)
