"""The command that finds and scores replay afterwards."""

from pathlib import Path
from typing import Annotated

from typer import Option

from placeloop.cli import options as opt
from placeloop.recordings.reading import Reading


def find_replay(
    recording: opt.RecordingPath,
    reading: Reading,
    out: Annotated[Path, Option(help="The folder for events.csv and report.html.")],
    model: Annotated[Path | None, Option(help="A saved model [default: a run's own].")] = None,
    config: Annotated[Path | None, Option(help="For its [ripples], [theta] and arms.")] = None,
    span: opt.Spans = None,
    ripples: Annotated[
        bool, Option("--ripples", help="Take events from ripples, and not bursts.")
    ] = False,
    shuffles: Annotated[int, Option(help="Of each kind, for each event.")] = 1000,
    force: opt.Force = False,
    as_json: opt.AsJson = False,
) -> None:
    """Find and score replay in a recording or a run, and write a table and a page."""
    from placeloop.engine.config import load_config
    from placeloop.offline.find_replay.analysis import Analysis
    from placeloop.offline.find_replay.inputs import model_and_spikes
    from placeloop.reports.replay_page import write_findings
    from placeloop.storage.folders import check_results_free

    spans, settings = opt.parse_spans(span), load_config(config) if config else None
    check_results_free(out, force)
    decoder, data = model_and_spikes(opt.open_noting(recording, reading), model)
    analysis = Analysis(data, decoder, settings, spans, shuffles, ripples)
    for warning in analysis.warnings:
        opt.note(f"WARNING: {warning}")
    write_findings(analysis, out, force)
    opt.show(analysis.summary(), as_json)
    opt.note(f"Wrote {out / 'events.csv'} and {out / 'report.html'}")


COMMANDS = (find_replay,)
