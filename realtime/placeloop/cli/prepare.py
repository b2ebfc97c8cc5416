"""The commands that set a rig up."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from placeloop.cli import options as opt
from placeloop.cli.live import assemble_from
from placeloop.core.errors import InputError, RunError
from placeloop.recordings.reading import Reading


def init(
    reading: Reading,
    config: Annotated[Path, Argument(metavar="[CONFIG]")] = Path("placeloop.toml"),
    recording: Annotated[
        Path | None, Option(help="Propose the groups and the space from this recording.")
    ] = None,
    http: Annotated[str, Option(help="Open Ephys' HTTP server.")] = "http://127.0.0.1:37497",
    force: opt.Force = False,
) -> None:
    """Write a short config, with what Open Ephys and an earlier recording can tell."""
    from placeloop.core.plugins import load_plugin, plugin_settings
    from placeloop.engine.rig.source import RigFacts
    from placeloop.live.setup.proposal import choice_of_sender, propose
    from placeloop.storage.folders import check_file_free

    if config.exists() and config.suffix.lower() != ".toml":
        raise InputError(f"{config}: is not a config; give a recording with --recording.")
    check_file_free(config, force)
    data = opt.open_noting(recording, reading) if recording else None
    table = {"http_address": opt.checked_address(http, "http")}
    try:
        rig = load_plugin("rigs", "open-ephys")(
            plugin_settings("sources", table, "open-ephys")
        ).describe()
        if not rig.data_address:
            opt.note("The signal chain has no ZMQ Interface; add one at its end.")
        elif rig.source_kind == "event-broadcaster" and not rig.sends_spikes:
            opt.note("The Event Broadcaster has no spikes; give a Spike Detector some electrodes.")
        for line in choice_of_sender(rig):
            opt.note(line)
    except RunError as error:
        opt.note(f"Using the default ports. {error}")
        rig = RigFacts()
    config.write_text(propose(rig, data), "utf-8")
    print(f"Wrote {config}. Set image_size_cm and [space] there, then: placeloop check {config}")


def check(
    config: opt.ConfigPath,
    duration: Annotated[
        float, Option(min=0.5, max=600, callback=opt.finite, help="Seconds to listen for.")
    ] = 4.0,
    as_json: opt.AsJson = False,
) -> None:
    """Listen to the rig, and say what would spoil a run. Fires nothing; exits 1 on a problem."""
    from placeloop.engine.config import load_config
    from placeloop.live.setup.checks import findings
    from placeloop.live.setup.listening import listen

    assembly = assemble_from(config, load_config(config).for_live_run())
    for name, output in assembly.config.outputs.items():
        for caution in output.cautions():  # now, while there is time to stop before it is opened
            opt.note(f"WARNING: output {name}: {caution}")
    opt.note(f"Listening for {duration:g} s.")
    found = list(findings(assembly, listen(assembly, duration)))
    ready = all(each.level != "problem" for each in found)
    if as_json:
        opt.show({"ready": ready, "findings": list(map(asdict, found))}, as_json)
    else:
        for each in found:
            level = each.level if each.level == "ok" else each.level.upper()
            print(
                f"{level:<8} {each.subject}: {each.fact}"
                + f"\n         {each.remedy}" * bool(each.remedy)
            )
        print(f"Ready: placeloop run {config}" if ready else "Not ready; mend the problems above.")
    if not ready:
        raise Exit(1)


COMMANDS = (init, check)
