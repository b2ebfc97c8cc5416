"""One session in each format: by pynwb or NumPy, or else to the vendor's specification.

A writer takes a folder, int16 samples of 0.195 µV at 30 kHz, and a digital word for each sample.
"""

import struct
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
from neo.rawio import AxonaRawIO

from tests.open_ephys_files import write_binary

RATE, GAIN = 30_000, 0.195


def _edges(words):
    rows = 1 + np.flatnonzero(np.diff(words))
    return [(row, 1 if words[row] else -1) for row in rows.tolist()]


def arrays(folder, samples, words):
    np.savez(folder / "r.npz", signal=samples, signal_rate=RATE, signal_gain=GAIN)
    return folder / "r.npz"


def open_ephys_binary(folder, samples, words, channels=None):
    channels = channels or range(samples.shape[1])
    names, numbers = [f"CH{each + 1}" for each in channels], np.arange(len(samples))
    kept = samples[:, channels]
    return write_binary(folder, numbers, kept, _edges(words), RATE, names, bit_volts=GAIN)


def open_ephys_legacy(folder, samples, words):
    layout = [("at", "<i8"), ("count", "<u2", 2), ("samples", ">i2", 1024), ("mark", "u1", 10)]
    for number, channel in enumerate(samples.T, 1):
        records = np.zeros(len(channel) // 1024, layout)
        records["at"], records["count"] = 1024 * np.arange(len(records)), (1024, 0)
        records["samples"], records["mark"] = channel.reshape(-1, 1024), [*range(9), 255]
        facts = {"channel": f"'CH{number}'", "sampleRate": RATE, "bitVolts": GAIN}
        header = "".join(f"header.{key} = {value};\n" for key, value in facts.items())
        file = folder / f"100_CH{number}.continuous"
        file.write_bytes(header.encode().ljust(1024) + records.tobytes())
    events = [struct.pack("<qh4BH", at, 0, 3, 100, sign > 0, 0, 0) for at, sign in _edges(words)]
    (folder / "all_channels.events").write_bytes(b" " * 1024 + b"".join(events))
    return folder


def open_ephys_nwb(folder, samples, words):
    edges, volts = np.array(_edges(words)), GAIN / 1e6
    with h5py.File(folder / "experiment1.nwb", "w") as file:

        def series(name, kind, data, numbers):
            group = file.create_group(f"acquisition/{name}")
            group.attrs["neurodata_type"] = kind
            group["data"], group["sync"], group["timestamps"] = data, numbers, numbers / RATE
            group["timestamps"].attrs["interval"] = 1 / RATE
            if data.ndim > 1:
                group["channel_conversion"] = np.full(data.shape[1], volts)
                group["data"].attrs["conversion"] = volts

        series("Board-100.rat", "ElectricalSeries", samples, np.arange(len(samples)))
        series("Board-100.rat.TTL", "TimeSeries", edges[:, 1].astype(np.int8), edges[:, 0])
        waveform = samples[:40, :4].T[None]
        series("Detector-101.rat.Tetrode 2", "SpikeEventSeries", waveform, np.array([9]))
    return folder / "experiment1.nwb"


def nwb_file(channels=0):
    file = pynwb.NWBFile("a rat", "1", datetime.now(UTC))
    shank = file.create_electrode_group("shank", "-", "CA1", file.create_device("probe"))
    for _ in range(channels):
        file.add_electrode(group=shank, location="CA1")
    return file


def saved(file, folder):
    with pynwb.NWBHDF5IO(folder / "r.nwb", "w") as writer:
        writer.write(file)
    return folder / "r.nwb"


def nwb(folder, samples, words):
    file = nwb_file(count := samples.shape[1])
    series = pynwb.ecephys.ElectricalSeries(
        name="raw",
        data=samples.view(np.uint16) ^ 32_768,
        electrodes=file.create_electrode_table_region(list(range(count)), "all"),
        rate=float(RATE),
        conversion=GAIN / 1e6,
        offset=-32_768 * GAIN / 1e6,
    )
    file.add_acquisition(series)
    return saved(file, folder)


def neuralynx_file(path, records, **header):
    header = {
        "FileType": {".ncs": "NCS", ".nev": "Event", ".nvt": "Video"}.get(path.suffix, "Spike"),
        "FileVersion": "3.4",
        "ApplicationName": 'Cheetah "6.3.2 "',
        "TimeCreated": "2026/01/02 10:00:00",
        "TimeClosed": "2026/01/02 10:01:00",
        "AcquisitionSystem": "AcqSystem1 DigitalLynxSX",
        "AcqEntName": path.stem,
        "SamplingFrequency": RATE,
        "ADMaxValue": 32767,
        **header,
    }
    lines = ["######## Neuralynx Data File Header", *(f"-{k} {v}" for k, v in header.items())]
    path.write_bytes("\r\n".join(lines).encode().ljust(16_384, b"\0") + b"".join(records))


def neuralynx_event(stamp, port, word):
    text = f"TTL Input on AcqSystem1_0 board 0 port {port} value (0x{word:04X}).".encode()
    return struct.pack("<hhhQhHhhh8i128s", 0, 0, 2, stamp, 11, word, *[0] * 11, text)


def neuralynx_spike(stamp, cell, peaks):
    waveform = np.zeros((32, len(peaks)), "<i2")
    waveform[8] = peaks
    return struct.pack("<QII8i", stamp, 0, cell, *[0] * 8) + waveform.tobytes()


def neuralynx_frame(stamp, x, y):
    return struct.pack("<3HQ1602xii204x", 0x800, 0, 0, stamp, x, y)


def neuralynx(folder, samples, words):
    for number, channel in enumerate(samples.T):
        records = [
            struct.pack("<QIII", round(row * 512e6 / RATE), number, RATE, 512) + (-each).tobytes()
            for row, each in enumerate(channel.reshape(-1, 512))
        ]
        scale = {"ADBitVolts": f"{GAIN / 1e6:.9f}", "InputRange": 6390, "InputInverted": True}
        place = {"NumADChannels": 1, "ADChannel": number}
        neuralynx_file(folder / f"CSC{number + 1}.ncs", records, **scale, **place)
    events = [neuralynx_event(round(at * 1e6 / RATE), 0, sign > 0) for at, sign in _edges(words)]
    neuralynx_file(folder / "Events.nev", events)
    return folder


def spikeglx_file(path, columns, names, **meta):
    path.parent.mkdir(exist_ok=True)
    np.column_stack(columns).astype("<i2").tofile(f"{path}.bin")
    listed = "".join(f"({name};{number}:{number})" for number, name in enumerate(names))
    meta = {
        "nSavedChans": len(names),
        "fileSizeBytes": 2 * len(names) * len(columns[0]),
        "fileName": f"D:/{path.name}.bin",
        "fileCreateTime": "2026-01-02T10:00:00",
        "firstSample": 177_000,
        "~snsChanMap": f"(384,384,1){listed}",
        **meta,
    }
    path.with_name(f"{path.name}.meta").write_text("".join(f"{k}={v}\n" for k, v in meta.items()))


def spikeglx(folder, samples, words, sync=None, board_rate=RATE):
    count, sync = samples.shape[1], 0 * words if sync is None else sync
    spikeglx_file(
        folder / "rat_g0_imec0/rat_g0_t0.imec0.ap",
        [samples, sync << 6],
        [*(f"AP{each}" for each in range(count)), "SY0"],
        **{"typeThis": "imec", "imSampRate": RATE, "imAiRangeMax": GAIN * 512 * 500 / 1e6},
        **{"imDatPrb_type": 0, "imDatPrb_pn": "PRB_1_4_0480_1", "imDatPrb_sn": 1},
        **{"imDatPrb_port": 1, "imDatPrb_slot": 2, "appVersion": 20230425},
        **{"snsApLfSy": f"{count},0,1", "acqApLfSy": "384,384,1"},
        **{"snsSaveChanSubset": f"0:{count - 1},768"},
        **{"~imroTbl": "(0,384)" + "".join(f"({n} 0 0 500 250 1)" for n in range(384))},
    )
    board = {"typeThis": "nidq", "niSampRate": board_rate, "syncNiChanType": 0, "syncNiChan": 7}
    spikeglx_file(folder / "rat_g0_t0.nidq", [words | sync << 7], ["XD0"], **board)
    return folder


def neuroscope(folder, samples, words):
    groups = [range(first, first + 4) for first in range(0, samples.shape[1], 4)]
    listed = ["".join(f"<channel>{each}</channel>" for each in group) for group in groups]
    shape = "<nSamples>32</nSamples><peakSampleIndex>16</peakSampleIndex><nFeatures>3</nFeatures>"
    (folder / "rat.day1.xml").write_text(
        f"""<?xml version='1.0'?><parameters><acquisitionSystem><nBits>16</nBits>
        <nChannels>{samples.shape[1]}</nChannels><samplingRate>{RATE}</samplingRate>
        <voltageRange>{GAIN * 65.536}</voltageRange><amplification>1000</amplification>
        </acquisitionSystem><fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate>
        </fieldPotentials><anatomicalDescription><channelGroups>
        {"".join(f"<group>{each}</group>" for each in listed)}
        </channelGroups></anatomicalDescription><spikeDetection><channelGroups>
        {"".join(f"<group><channels>{each}</channels>{shape}</group>" for each in listed)}
        </channelGroups></spikeDetection></parameters>"""
    )
    samples.tofile(folder / "rat.day1.dat")
    return folder


def _intan_header(count):
    def text(value=""):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    def channel(name, number, kind):
        return 2 * text(name) + struct.pack("<10h2f", number, number, kind, 1, number, *[0] * 7)

    head = struct.pack("<Ihhfh6fh2f", 0xC6912702, 3, 0, RATE, *[0] * 10) + 3 * text()
    head += struct.pack("<hh", 0, 0) + text("n/a") + struct.pack("<h", 2)
    head += text("Port A") + text("A") + struct.pack("<3h", 1, count, count)
    head += b"".join(channel(f"A-{each:03}", each, 0) for each in range(count))
    head += text("Digital") + text("DIGITAL-IN") + struct.pack("<3h", 1, 1, 0)
    return head + channel("DIGITAL-IN-01", 0, 4)


def intan(folder, samples, words):
    """Two files, as the program begins a new one every minute."""
    count = samples.shape[1]
    layout = [("at", "<i4", 128), ("samples", "<u2", (count, 128)), ("words", "<u2", 128)]
    blocks = np.zeros(len(samples) // 128, layout)
    blocks["at"], blocks["words"] = np.arange(len(words)).reshape(-1, 128), words.reshape(-1, 128)
    blocks["samples"] = (samples.astype(int) + 32_768).reshape(-1, 128, count).swapaxes(1, 2)
    for minute, some in enumerate(np.array_split(blocks, 2)):
        (folder / f"rat_260102_100{minute}00.rhd").write_bytes(
            _intan_header(count) + some.tobytes()
        )
    return folder


def intan_by_channel(folder, samples, words):
    (folder / "info.rhd").write_bytes(_intan_header(samples.shape[1]))
    np.arange(len(samples), dtype="<i4").tofile(folder / "time.dat")
    words.astype("<u2").tofile(folder / "board-DIGITAL-IN-01.dat")
    for number, channel in enumerate(samples.T):
        channel.tofile(folder / f"amp-A-{number:03}.dat")
    return folder


def spikegadgets(folder, samples, words, first=0):
    """The tetrodes are wired to the amplifier backwards."""
    count = samples.shape[1]
    wires = [f'<SpikeChannel hwChan="{each}"/>' for each in reversed(range(count))]
    trodes = "".join(
        f'<SpikeNTrode id="{n + 1}" spikeScalingToUv="{GAIN}">{"".join(wires[4 * n :][:4])}'
        "</SpikeNTrode>"
        for n in range(count // 4)
    )
    header = f"""<?xml version="1.0"?><Configuration><GlobalConfiguration/>
        <HardwareConfiguration samplingRate="{RATE}" numChannels="{count}">
        <Device name="ECU" numBytes="2"><Channel id="ECU_Din1" startByte="1" bit="2"/></Device>
        </HardwareConfiguration><SpikeConfiguration chanPerChip="{count}">{trodes}
        </SpikeConfiguration></Configuration>\n"""
    packets = np.zeros(len(words), [("head", "u1", 3), ("at", "<u4"), ("samples", "<i2", count)])
    packets["head"][:, 0], packets["head"][:, 2] = 0x55, words << 2
    packets["at"], packets["samples"] = first + np.arange(len(words)), samples[:, ::-1]
    (folder / "rat.rec").write_bytes(header.encode() + packets.tobytes())
    return folder


def axona(folder, samples, words):
    count = samples.shape[1]
    settings = ["trial_date Monday, 4 May 2020", "trial_time 10:00:00", f"rawRate {RATE}"]
    settings += ["ADC_fullscale_mv 159744", *(f"gain_ch_{n} 25000" for n in range(64))]
    settings += [f"collectMask_{n} {int(4 * n <= count)}" for n in range(1, 17)]
    (folder / "r.set").write_text("\r\n".join([*settings, ""]))
    slots = np.zeros((len(samples), 64), "<i2")
    slots[:, AxonaRawIO.channel_memory_offset[:count]] = samples
    np.pad(slots.reshape(-1, 192), [(0, 0), (16, 8)]).tofile(folder / "r.bin")
    return folder


WITH_TTL = [
    *(open_ephys_binary, open_ephys_legacy, open_ephys_nwb, neuralynx, spikeglx),
    *(intan, intan_by_channel, spikegadgets),
]
WRITERS = [arrays, nwb, neuroscope, axona, *WITH_TTL]
