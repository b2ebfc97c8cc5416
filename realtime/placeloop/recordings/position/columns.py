"""What the columns of a table of positions mean, by the names that people and trackers use."""

import re
from dataclasses import dataclass, replace

from placeloop.core.table_cells import Table
from placeloop.recordings.position.markers import CM_PER_UNIT

PIXELS = 0.0  # in the place of a unit's size
_PIXELS = {"px", "pix", "pixel", "pixels"}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
_TIME = {"t", "time", "times", "timestamp", "timestamps", "stamp", "datetime"}
_FRAME = re.compile(r"frames?( (idx|index|number|no|id))?|coords")
_FILLERS = {"pos", "position", "loc", "coord", "coordinate", "in"}
_BONSAI = re.compile(r"(Value|Item[0-9]|Centroid)\.", re.I)


@dataclass(frozen=True)
class Column:
    """`role` is time, frame, x, y, z, score or track. `unit` is in s or cm, or None if unstated."""

    index: int
    role: str
    marker: str = ""
    unit: float | None = None


def is_header(cells: list[str]) -> bool:
    roles = {each.role for each in columns_named(cells)}
    return "x" in roles and bool(roles & {"time", "frame", "y"})


def columns_named(names: list[str]) -> list[Column]:
    return [each for index, name in enumerate(names) if (each := _column(index, name))]


def columns_of(table: Table) -> list[Column]:
    """Those with a meaning, by the header and the rows around it. Skips a row of units."""
    if table.above and table.above[0][0] == "Format Version":
        return _motive(table)
    # DeepLabCut spreads a name over rows: the individual, the body part and the coordinate.
    rows = [row for row in table.above if row[0].lower() in ("individuals", "bodyparts")]
    parts = list(zip(*rows, table.header, strict=False))
    found = columns_named([table.header[0], *(".".join(names) for names in parts[1:])])
    units = table.next_row()
    if any(_unit("x", _words(each)) is not None or each in _SECONDS for each in units):
        table.skip_row()
        stated = dict(enumerate(map(_words, units)))
        found = [
            replace(each, unit=_unit(each.role, stated.get(each.index, []), each.unit))
            for each in found
        ]
    in_pixels = is_eztrack(table) or any(
        each.role in ("score", "track")
        or (each.role == "x" and _BONSAI.match(table.header[each.index]))
        for each in found
    )
    return [
        replace(each, unit=PIXELS) if in_pixels and each.role in ("x", "y", "z") else each
        for each in found
    ]


def is_eztrack(table: Table) -> bool:
    return {"FPS", "Start_Frame", "Frame"} <= set(table.header)


def _motive(table: Table) -> list[Column]:
    """Motive's Y points up, so the floor is X and Z."""
    facts = dict(zip(table.above[0][::2], table.above[0][1::2], strict=False))
    unit = CM_PER_UNIT.get(facts.get("Length Units", "").lower())
    names = next((row for row in table.above if row[1:2] == ["Name"]), [""] * len(table.header))
    roles, described = {"X": "x", "Z": "y", "Y": "z"}, (names, table.above[-1], table.header)
    return columns_named(table.header[:2]) + [
        Column(index, roles[axis], name, unit)
        for index, (name, kind, axis) in enumerate(zip(*described, strict=False))
        if kind == "Position" and axis in roles
    ]


def _words(name: str) -> list[str]:
    name = re.sub(r"(?i)[(\[_]in[)\]]?$", " inch", name)
    spaced = re.sub(
        r"(?i)^(pos|position)?([xyz])(pos|position|loc)?(cm)?(?=[0-9]*$)", r"\2 \4", name
    )
    return re.findall(r"[^\W_0-9]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", spaced).lower())


def _unit(role: str, words: list[str], otherwise: float | None = None) -> float | None:
    sizes = _SECONDS if role == "time" else {**CM_PER_UNIT, **dict.fromkeys(_PIXELS, PIXELS)}
    return next((sizes[word] for word in words if word in sizes), otherwise)


def unit_in(name: str, role: str) -> float | None:
    return _unit(role, _words(name))


def _column(index: int, name: str) -> Column | None:
    if tracked := re.fullmatch(r"(.+)\.(x|y|z|score|likelihood)", name, re.I):
        role = tracked[2].lower()
        return Column(index, role if len(role) == 1 else "score", tracked[1])
    words = _words(name)
    if words == ["track"]:
        return Column(index, "track")
    if _FRAME.fullmatch(" ".join(words)):
        return Column(index, "frame")
    rest = [word for word in words if word not in _SECONDS and word not in ("value", "in")]
    if (set(rest) <= _TIME and (rest or words == ["seconds"])) or rest == ["trial", "time"]:
        return Column(index, "time", unit=_unit("time", words))
    rest = [word for word in words if word not in {*_FILLERS, *_PIXELS, *CM_PER_UNIT}]
    axis = next((word for word in rest if word in ("x", "y", "z")), None)
    if axis is None:
        return (
            Column(index, "x", "", _unit("x", words)) if "position" in words and not rest else None
        )
    rest.remove(axis)
    return Column(index, axis, "".join(rest), _unit("x", words))
