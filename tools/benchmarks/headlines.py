"""Draws the headline tables of docs/benchmarks.md, so that the picture never differs from them."""

import re
from typing import Any

from placeloop.core import palette
from placeloop.reports.figures import panels
from tools.benchmarks.all import PAGE


def table(first_header: str, second_header: str) -> list[dict[str, str]]:
    """The rows of the first table whose header begins so."""
    start = re.escape(f"| {first_header} | {second_header}")
    found = re.findall(rf"(?m)^{start}.*\n(?:\|.*\n)+", PAGE.read_text("utf-8"))[0]
    header, _, *rows = (line.strip("| ").split(" | ") for line in found.splitlines())
    return [dict(zip(header, row, strict=False)) for row in rows]


def errors(axes: Any) -> None:
    rows = table("Recording", "Decoder | placeloop")[:-1]
    for name, colour, marker in [
        ("Textbook", palette.BLACK, "x"),
        ("Peer", palette.ORANGE, "s"),
        ("placeloop", palette.BLUE, "o"),
    ]:
        means = [float(row[name].split(", ")[1]) for row in rows]
        axes.plot(means, [row["Recording"] for row in rows], marker, color=colour, label=name)
    axes.set(xscale="log", xlabel="Mean error (cm)", title="Real recordings, no lag")
    axes.set_xticks([5, 10, 20, 50, 100], [5, 10, 20, 50, 100])
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower right")


def replays(axes: Any) -> None:
    rows = [row for row in table("Decoder", "Planted spikes") if row["Planted spikes"].isdigit()]
    for name, colour in [("sorted", palette.BLUE), ("clusterless", palette.ORANGE)]:
        own = [list(row.values()) for row in rows if row["Decoder"] == name]
        found = [float(cells[3].split("%")[0]) for cells in own]
        axes.plot([int(cells[1]) for cells in own], found, "o-", color=colour, label=name)
    axes.set(xlabel="Spikes in a planted replay", ylabel="Found live (%)", title="Hybrid rest")
    axes.legend(frameon=False)


def delays(axes: Any) -> None:
    rows = table("Samples a block", "Step (ms)")
    for step, colour in [("20", palette.BLUE), ("2", palette.ORANGE)]:
        own = [list(row.values()) for row in rows if row["Step (ms)"] == step]
        blocks, medians = [int(cells[0].split()[0]) for cells in own], [float(c[2]) for c in own]
        axes.plot(blocks, medians, "o-", color=colour, label=f"steps of {step} ms")
    axes.set(xlabel="Samples in Open Ephys' block", ylabel="Spike to output, median (ms)")
    axes.set(title="Simulated rig", ylim=(0, None))
    axes.legend(frameon=False)


if __name__ == "__main__":
    figure, panes = panels(3, height=5)
    for draw, pane in zip((errors, replays, delays), panes, strict=True):
        draw(pane)
    figure.savefig(PAGE.with_name("headlines.png"), dpi=90)
