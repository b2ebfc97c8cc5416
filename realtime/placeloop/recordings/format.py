"""What a reader of recordings provides, and how its files are told from others."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from placeloop.core.plugins import installed_in, load_plugin
from placeloop.recordings.formats.common import choose_folder
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording

_MAX_DEPTH = 5


@dataclass(frozen=True)
class Format:
    """A format of recordings. An instance of this is what an entry point names.

    Args:
        read: Called with the path that the user gave, the file that marks the recording, and the
            options. It raises a ValueError for a damaged file.
        endings: How the names of such files end, in any letter case.
        whole_folder: Whether all such files in one folder make one recording.
        rank: Where a folder holds several formats, the lowest is read. Built-in ones are above 0.
        find: Where no file has a known ending, gives the marking file for the user's path, or None.

    Example:
        >>> Format(lambda path, file, reading: ..., (".lab.mat",)).marks(Path("Day1.LAB.MAT"))
        True
    """

    read: Callable[[Path, Path, Reading], Recording]
    endings: tuple[str, ...] = ()
    whole_folder: bool = False
    rank: int = 0
    find: Callable[[Path], Path | None] | None = None

    def marks(self, file: Path) -> bool:
        """Whether `file` has one of its endings."""
        name = file.name.lower()  # macOS leaves twins whose names begin with "._"
        return name.endswith(tuple(map(str.lower, self.endings))) and not name.startswith("._")


def beside(suffix: str) -> Callable[[Path], Path | None]:
    """Finds the file that has the same stem as the one given."""
    return lambda path: path.with_suffix(suffix) if path.is_file() else None


def installed_formats() -> tuple[list[Format], list[str]]:
    """By rank; and what is wrong with the others, since they must not spoil the rest."""
    formats, faults = [], []
    for name in sorted({name.lower() for name in installed_in("formats")}):
        try:
            if not isinstance(loaded := load_plugin("formats", name), Format):
                raise ValueError(f'kind "{name}" is no Format; make its entry point name one')
            formats.append(loaded)
        except ValueError as error:
            faults.append(f"a plugin for reading files is left out, as {error}.")
    return sorted(formats, key=lambda each: each.rank), faults


def identify(
    path: Path, formats: list[Format], reading: Reading, notes: list[str]
) -> tuple[Format, Path] | None:
    """The format, and a file that marks it: at `path`, below it, or where the format looks."""
    found: dict[int, dict[Path, Path]] = defaultdict(dict)
    for depth in range(_MAX_DEPTH if path.is_dir() else 1):
        for file in sorted(path.glob("*/" * depth + "*")) if path.is_dir() else [path]:
            for index, each in enumerate(formats):
                if each.marks(file):
                    found[index].setdefault(file.parent if each.whole_folder else file, file)
        if not depth and list(found) == [len(formats) - 1]:
            break  # a sorter's own folder, which ranks last, is not searched further
    nearby = ((each, each.find and each.find(path)) for each in formats)
    near = ((each, file) for each, file in nearby if file and file.is_file())
    if path.is_dir() and list(found) == [len(formats) - 1]:
        notes += [f"{file.name} is not read; give it, with --units {path}." for _, file in near]
    if found:
        best = formats[min(found)]
        files = found.pop(min(found))
        # A folder within a recording's own belongs to it, as a probe's does to SpikeGLX's run.
        outermost = [each for each in files if not files.keys() & set(each.parents)]
        for other in (each for places in found.values() for each in places.values()):
            is_sorting = other.name == "params.py"
            how = f"--units {other.parent}" if is_sorting else "it by itself"
            if not (is_sorting and reading.units) and other != reading.position:
                notes.append(f"{other.relative_to(path)} is not read; to use it, give {how}.")
        return best, files[choose_folder(path, outermost)]
    return next(near, None)
