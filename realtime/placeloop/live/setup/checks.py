"""What `placeloop check` concludes, each finding with its remedy."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
import zmq

from placeloop.core.errors import InputError, RunError
from placeloop.core.messages import Spikes
from placeloop.core.plugins import load_plugin
from placeloop.core.settings import is_loopback, split_address
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config
from placeloop.live.output_worker import OutputWorker
from placeloop.live.publisher import Publisher
from placeloop.live.setup.listening import Heard
from placeloop.live.setup.proposal import DEAD_SHARE, NOISY_SHARE, noise_uv, spike_band
from placeloop.signal.settings import MIN_RATE_HZ

Level = Literal["ok", "warning", "problem"]
_LEAST_BLOCK = 200
_SPIKE_RATES_HZ = (1.0, 300.0)
_LEAST_TRACKER_HZ = 15.0
_MOST_CPU = 0.6


@dataclass(frozen=True)
class Finding:
    subject: str
    level: Level
    fact: str
    remedy: str = ""


def _judged(subject: str, fact: str, bad: object, remedy: str, level: Level = "warning") -> Finding:
    return Finding(subject, level, fact, remedy) if bad else Finding(subject, "ok", fact)


def findings(assembly: Assembly, heard: Heard) -> Iterator[Finding]:
    config = assembly.config
    yield _stream(config, heard)
    if heard.stream_s > 0 and not heard.refusal:
        spikes = Spikes.join(heard.spikes)
        yield from _signal(config, heard)
        yield _spike_rates(config, heard, spikes)
        yield from _models(assembly, heard, spikes)
        share = heard.busy_s / heard.stream_s
        remedy = "Use fewer decoders or channels, a larger bin_cm, or a faster computer."
        yield _judged("CPU", f"{share:.0%} of one core, before learning", share > _MOST_CPU, remedy)
    if config.position.kind != "none":
        yield from _tracker(assembly, heard)
    clashes = list(_clashes(config))
    yield from clashes or [Finding("Ports", "ok", "no clash")]
    yield from _outputs(config)


def _stream(config: Config, heard: Heard) -> Finding:
    if heard.refusal:
        return Finding("Stream", "problem", "a run would stop", heard.refusal)
    if heard.stream_s <= 0:
        return Finding(
            "Stream",
            "problem",
            f"no data on {getattr(config.source, 'address', config.source.kind)}",
            "Start acquisition, select at least one channel in the ZMQ Interface, and compare its "
            "port with [source]. If that port was taken when Open Ephys started, set another.",
        )
    counts = heard.counts
    fact = f"{counts.messages_lost} messages lost, {counts.messages_invalid} invalid"
    fact += "".join(f"; {reason} ({count}×)" for reason, count in heard.gaps.items())
    remedy = (
        "Triggers are held around each gap. Send fewer channels, or list bad ones in dead_channels."
    )
    return _judged(
        "Stream", fact, counts.messages_lost or counts.messages_invalid or heard.gaps, remedy
    )


def _signal(config: Config, heard: Heard) -> Iterator[Finding]:
    if not heard.blocks:
        return
    first, streamed = heard.blocks[-1], config.source.spikes == "stream"
    blocks = [each.data for each in heard.blocks if each.channels == first.channels]
    fact = f"{len(first.channels)} channels at {first.rate:g} Hz"
    slow = first.rate < MIN_RATE_HZ and config.decodes_spikes
    yield _judged("Rate", fact, slow, "Spikes need wide-band; send the stream that has it.")
    size = int(np.median([block.shape[1] for block in blocks]))
    yield _judged(
        "Block size",
        f"{size} samples ({size / first.rate * 1000:.1f} ms)",
        streamed and size < _LEAST_BLOCK and first.rate >= MIN_RATE_HZ,
        f"The Spike Detector loses spikes in blocks under {_LEAST_BLOCK} samples; raise Open "
        "Ephys' audio buffer to 320 frames or more.",
        "problem",
    )
    noise = noise_uv(spike_band(np.hstack(blocks), first.rate))
    usual, channels = float(np.median(noise)), np.array(first.channels)
    unlisted = np.isin(channels, config.detection.dead_channels, invert=True)
    dead = channels[(noise <= DEAD_SHARE * usual) & unlisted].tolist()
    noisy = channels[(noise > NOISY_SHARE * usual) & unlisted].tolist()
    yield _judged(
        "Channels",
        f"noise {usual:.1f} µV; dead: {dead or 'none'}; noisy: {noisy or 'none'} (counted from 0)",
        dead or noisy,
        "Check the headstage and the reference, or list them in dead_channels under [detection].",
    )


def _spike_rates(config: Config, heard: Heard, spikes: Spikes) -> Finding:
    counts, detection = Counter(spikes.groups.tolist()), config.detection
    if config.source.spikes == "detect" and heard.blocks and not detection.positions_um:
        consecutive = {channel // detection.group_size for channel in heard.blocks[-1].channels}
        counts.update(
            dict.fromkeys(range(len(detection.groups)) if detection.groups else consecutive, 0)
        )
    if not len(spikes):
        needed = config.uses("bursts") or config.decodes_spikes
        remedy = (
            'Put a Spike Detector before the ZMQ Interface, or set spikes = "detect" under '
            "[source]; or lower the thresholds."
        )
        return _judged("Spikes", "none", needed, remedy, "problem")
    rates = {group: counts[group] / heard.stream_s for group in sorted(counts)}
    odd = [
        group for group, hz in rates.items() if not _SPIKE_RATES_HZ[0] <= hz <= _SPIKE_RATES_HZ[1]
    ]
    fact = "Hz by group: " + ", ".join(f"{group}: {hz:.0f}" for group, hz in rates.items())
    return _judged(
        "Spikes", fact, odd, f"Groups {odd} are silent or full of noise; check their thresholds."
    )


def _models(assembly: Assembly, heard: Heard, spikes: Spikes) -> Iterator[Finding]:
    for decoder in (each for each in assembly.decoders if each.settings.model):
        subject, present = f"Model {decoder.name}", set(spikes.groups.tolist())
        try:
            for block in heard.blocks[-1:]:
                decoder.check_signal(block.rate, block.channels)
            decoder.check_spikes(spikes, heard.stream_s)
        except InputError as error:
            yield Finding(subject, "problem", "does not fit the stream", str(error))
            continue
        if known := decoder.knowledge():
            unknown, silent = sorted(present - known.groups), sorted(known.groups - present)
            fact = f"groups that it lacks: {unknown or 'none'}; silent now: {silent or 'none'}"
            remedy = "Use a model of this animal and wiring, or remove model to learn afresh."
            yield _judged(
                subject, fact, unknown or silent, remedy, "problem" if unknown else "warning"
            )
        elif "train" in decoder.settings.can:
            yield Finding(subject, "ok", "fits the stream")


def _tracker(assembly: Assembly, heard: Heard) -> Iterator[Finding]:
    points = np.array([each for each in heard.positions if each])
    if not len(points):
        fact = f"no position; {len(heard.positions)} frames lost, {heard.tracker_invalid} invalid"
        remedy = "Start the tracker, and compare its port and OSC path with [position]."
        yield Finding("Tracker", "problem", fact, heard.tracker_refusal or remedy)
        return
    rate_hz = len(points) / heard.tracker_s
    fact = f"{rate_hz:.0f} Hz; {len(heard.positions) - len(points)} frames lost"
    yield _judged(
        "Tracker", fact, rate_hz < _LEAST_TRACKER_HZ, "Raise the frame rate, or light the LED."
    )
    if space := assembly.space:
        dims = space.centers.shape[1]
        share = (space.locate(points[:, :dims]) >= 0).mean() if points.shape[1] >= dims else 0.0
        fact = f"{share:.0%} of positions inside; the last was {points[-1].round().tolist()} cm"
        remedy = "Correct image_size_cm under [position], or the shape under [space]."
        yield _judged("Space", fact, share < 0.9, remedy, "problem" if share < 0.5 else "warning")


def _clashes(config: Config) -> Iterator[Finding]:
    tables = {"[source]": config.source, "[publish]": config.publish, "[control]": config.control}
    tables.update({f"[outputs.{name}]": each for name, each in config.outputs.items()})
    places = []
    for name, table in tables.items():
        if (address := getattr(table, "address", None) or "").startswith("tcp://"):
            host, port = split_address(address)
            places.append((name, "127.0.0.1" if is_loopback(address) else host, port))
    if config.source.kind == "open-ephys":
        places.append(("the ZMQ Interface's heartbeat", places[0][1], places[0][2] + 1))
    for (first, *place), (second, *other) in combinations(places, 2):
        if place == other and not (first.startswith("[outputs") and second.startswith("[outputs")):
            remedy = (
                "By default Network Events has 5556 and Event Broadcaster 5557, as the ZMQ "
                "Interface has. Move one in its plugin, and here."
            )
            yield Finding("Ports", "problem", f"{first} and {second} share port {place[1]}", remedy)
    context = zmq.Context()
    try:
        Publisher(context, config.publish).close()
    except InputError as error:
        yield Finding("Ports", "problem", "the published stream's port is taken", str(error))
    finally:
        context.destroy(0)


def _outputs(config: Config) -> Iterator[Finding]:
    """Each is opened and set low, as at the start of a run. None is fired."""
    for name, settings in config.outputs.items():
        worker = OutputWorker(name, settings, lambda _: None)
        worker.tried.wait(5)
        fault = worker.fault
        worker.begin_closing()
        worker.join(1)
        remedy = f"Connect the device or start its plugin, and check [outputs.{name}]."
        yield _judged(f"Output {name}", fault or "reachable", fault, remedy, "problem")
    if getattr(config.source, "record", False):
        try:
            load_plugin("rigs", "open-ephys")(config.source).describe()
            yield Finding("Recording", "ok", "Open Ephys answers")
        except RunError as error:
            yield Finding("Recording", "problem", "cannot be started", str(error))
