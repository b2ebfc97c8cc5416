"""Seeded damage to a small file of each kind that placeloop parses by itself."""

import re
import struct

import numpy as np
import openpyxl

from placeloop.core.errors import InputError
from placeloop.recordings.opening import open_recording
from tests import format_files as files

_NUMBER = re.compile(rb"[0-9]+(\.[0-9]+)?")
_ODD = [b"", b"0", b"-1", b"1e999", b"nan", b"99999999999999", b"4097", b"0.000001", b"x", b"2"]


def _session(writer):
    def write(folder):
        samples = np.random.default_rng(0).integers(-300, 300, (3072, 4)).astype(np.int16)
        return writer(folder, samples, np.arange(3072) // 1000 % 2), None

    return write


def _neuralynx(folder):
    spikes = [files.neuralynx_spike(1000 * n, n % 3, [90, 80, 70, 60]) for n in range(1, 9)]
    files.neuralynx_file(folder / "TT1.ntt", spikes, ADBitVolts=" 0.000001" * 4)
    files.neuralynx_file(folder / "VT1.nvt", [files.neuralynx_frame(n, n, 5) for n in range(1, 9)])
    return _session(files.neuralynx)(folder)


def _neuroscope(folder):
    texts = {"res.1": "30\n60\n", "clu.1": "2\n1\n2\n", "whl": "1 2 3 4\n-1 -1 -1 -1\n"}
    for ending, text in {**texts, "fet.1": "13\n" + ("400 " * 13 + "\n") * 2}.items():
        (folder / f"rat.day1.{ending}").write_text(text)
    return _session(files.neuroscope)(folder)


def _arrays(folder):
    spikes = {
        "spike_times": [0.01, 0.02],
        "spike_marks": np.full((2, 4), 80),
        "spike_units": [0, 1],
    }
    path = {"position_times": [0, 0.03], "position": [[1, 2], [3, 4]]}
    space = '{"kind": "open-field", "bounds_cm": [[0, 50], [0, 50]]}'
    signal = {"signal": np.ones((99, 2), np.int16), "signal_rate": 3000}
    np.savez(folder / "r.npz", **spikes, **path, **signal, space=space)
    return folder / "r.npz", None


def _axona(folder):
    _session(files.axona)(folder)
    (folder / "r.bin").unlink()  # neo reads that
    with (folder / "r.set").open("a") as file:
        file.write("EEG_ch_1 2\r\n")
    spikes = b"".join(4 * (struct.pack(">i", 96 * n) + bytes([60] * 50)) for n in range(3))
    path = b"".join(struct.pack(">i8H", n, 40 + n, 50, 44 + n, 50, 0, 0, 0, 0) for n in range(9))
    for ending, header, data in [
        ("1", "timebase 96000 hz,samples_per_spike 50,num_spikes 3", spikes),
        ("pos", "sample_rate 50.0 hz,pixels_per_metre 300,num_pos_samples 9", path),
        ("eeg", "sample_rate 250.0 hz,num_EEG_samples 40", bytes(range(40))),
    ]:
        lines = header.replace(",", "\r\n").encode()
        (folder / f"r.{ending}").write_bytes(lines + b"\r\ndata_start" + data + b"\r\ndata_end")
    (folder / "r_1.cut").write_text("n_clusters: 2\nExact_cut_for: r spikes: 3\n0 1 2\n")
    return folder, None


def _phy(folder):
    (folder / "params.py").write_text("sample_rate = 30000.\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n5\tnoise\n")
    np.save(folder / "spike_times.npy", np.array([[30], [60], [90]], np.uint64))
    np.save(folder / "spike_clusters.npy", [3, 5, 7])
    return folder, None


def _position(name, write):
    def both(folder):
        np.savez(folder.with_suffix(".npz"), spike_times=[0.0, 9.0])
        write(folder / name)
        return folder.with_suffix(".npz"), folder / name

    return both


def _workbook(path):
    book = openpyxl.Workbook()
    for row in (["time", "x", "y"], ["s", "cm", "cm"], [0, 1, 2], [1, "-", "-"]):
        book.active.append(row)
    book.save(path)


_TABLE = "title\nframe,time,x,y,z\n,s,cm,cm,cm\n" + "".join(f"{n},{n}.5,3,4,5\n" for n in range(9))
_TRODES = (
    b"<Start settings>\nclockrate: 30000\npixel scale: 2 pix/cm\n"
    b"Fields: <time uint32><xloc uint16><yloc uint16>\n<End settings>\n"
) + b"".join(struct.pack("<IHH", 1000 * n, n, 7) for n in range(9))
KINDS = {
    **{each.__name__: _session(each) for each in files.WRITERS if each is not files.nwb},
    "arrays": _arrays,
    "axona": _axona,
    "neuralynx": _neuralynx,
    "neuroscope": _neuroscope,
    "phy": _phy,
    "table": _position("p.csv", lambda path: path.write_text(_TABLE)),
    "workbook": _position("p.xlsx", _workbook),
    "trodes": _position("p.videoPositionTracking", lambda path: path.write_bytes(_TRODES)),
}


def damaged(raw, random):
    """Cut short, with some bytes overwritten, or with an odd number in its text."""
    at = int(len(raw) * random.random() ** random.choice([1, 6]))
    numbers = list(_NUMBER.finditer(raw[:20_000]))
    if (way := random.integers(4)) == 0:
        return raw[:at]
    if way == 1 and numbers:
        start, end = numbers[random.integers(len(numbers))].span()
        return raw[:start] + _ODD[random.integers(len(_ODD))] + raw[end:]
    count = random.integers(1, 9)
    noise = random.bytes(count) if way == 2 else bytes([random.choice([0, 127, 255])]) * count
    return raw[:at] + noise + raw[at + count :]


def trials(kind, folder):
    """Endless. Each gives whether the damaged file was read; anything but a refusal is raised."""
    folder.mkdir()
    path, position = KINDS[kind](folder)
    intact = {file: file.read_bytes() for file in sorted(folder.rglob("*")) if file.is_file()}
    random = np.random.default_rng(0)
    while True:
        file = list(intact)[random.integers(len(intact))]
        file.write_bytes(damaged(intact[file], random))
        try:
            recording = open_recording(path, position, pixels_per_cm=1)
            recording.counts(), recording.span()
            if signal := recording.signal:
                signal.block(max(len(signal.samples) - 99, 0), len(signal.samples))
        except InputError:
            yield False
        else:
            yield True
        file.write_bytes(intact[file])
