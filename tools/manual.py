"""Writes docs/config.md from the code."""

from pathlib import Path

from placeloop.engine.reference import REQUIRED, Part, parts

ROOT = Path(__file__).parents[1]
_OPENING = """\
<!-- Written by tools/manual.py from the settings' docstrings. Change those, and not this page. -->

# Config reference

A config is a TOML file that describes your rig and experiment. `placeloop init` writes a first one,
and `placeloop config KEY` prints any part of this page in the terminal.

The file is checked in full before anything starts. It may be in UTF-8 or UTF-16, and its keys and
kinds may be in any letter case. Paths start from the config's own folder. Channels count from 0, as
they do on the wire, and TTL lines count from 1, as they do in Open Ephys. A table in double
brackets may stand several times. A key without a default may be left out, unless it is required.
"""


def config_page() -> str:
    return "\n".join([_OPENING, *map(_section, parts())])


def _section(part: Part) -> str:
    kinds = ", ".join(f"`{kind}`" for kind in part.kinds)
    lines = [f"### {kinds}" if kinds else f"## `{part.heading}`", "", part.about]
    lines += ["", "| Key | Default | Meaning |", "|---|---|---|"] * bool(part.keys)
    for key in part.keys:
        default = key.default if key.default in (REQUIRED, "") else f"`{key.default}`"
        meaning = key.meaning.replace("[", r"\[")
        lines.append(f"| `{key.name}` | {default} | {meaning} |")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    (ROOT / "docs" / "config.md").write_text(config_page(), "utf-8")
