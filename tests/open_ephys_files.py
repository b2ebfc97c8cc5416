"""Small Open Ephys Binary folders, laid out as GUI 1.0 lays them out."""

import json

import numpy as np


def write_binary(
    root,
    numbers,
    samples=None,
    edges=(),
    rate=1000.0,
    names=("CH1", "ADC1"),
    stream="Board-100.data",
    bit_volts=0.5,
):
    """`edges` are pairs of sample number and signed line. Its clock read 0 at Unix time 1.7e9."""
    folder = root / "Record Node 104/experiment1/recording1"
    signal, events = folder / "continuous" / stream, folder / "events" / stream / "TTL"
    for each in (signal, events):
        each.mkdir(parents=True)
    if samples is None:
        samples = np.tile(np.arange(len(numbers))[:, None] % 30_000, len(names))
    np.asarray(samples, "<i2").tofile(signal / "continuous.dat")
    np.save(signal / "sample_numbers.npy", np.asarray(numbers, np.int64))
    np.save(events / "sample_numbers.npy", np.array([at for at, _ in edges], np.int64))
    np.save(events / "states.npy", np.array([state for _, state in edges], np.int16))
    common = {"stream_name": "data", "sample_rate": rate}
    channels = [{"channel_name": name, "bit_volts": bit_volts} for name in names]
    info = {
        "GUI version": "1.0.1",
        "continuous": [
            {
                "folder_name": f"{stream}/",
                "num_channels": len(names),
                "channels": channels,
                **common,
            }
        ],
        "events": [{"folder_name": f"{stream}/TTL/", **common}],
        "spikes": [],
    }
    (folder / "structure.oebin").write_text(json.dumps(info))
    started = round(1.7e12 + numbers[0] / rate * 1000)
    (folder / "sync_messages.txt").write_text(
        f"Software Time (milliseconds since midnight Jan 1st 1970 UTC): {started}\n"
    )
    return folder
