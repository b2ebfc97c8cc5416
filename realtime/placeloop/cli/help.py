"""How --help is laid out: commands under headings, and an example for each."""

from typing import Any

from typer.core import TyperGroup

# Each command's example, under the heading that lists it.
EXAMPLES = {
    "Try it": {
        "demo": "--duration 60",
        "simulate": "rat.npz --space w-track --duration 300 --no-signal",
        "serve": "--config rig.toml --loop",
    },
    "Decode a recording": {
        "info": "day1 --plot day1.png",
        "evaluate": "day1 --min-speed 10 --report day1.html",
        "train": "day1 --out model",
        "replay": "day2 --model model",
        "find-replay": "day1 --model model --span 900,1800 --out found",
    },
    "Set up a rig": {
        "init": "rig.toml --recording day1",
        "config": "triggers.lockout_s",
        "check": "rig.toml --duration 60",
        "tune": "day1 --config rig.toml --trigger goal",
        "pulse": "rig.toml laser",
        "keys": "laptop",
    },
    "Run an experiment": {
        "run": "rig.toml --out runs/day1",
        "monitor": "tcp://127.0.0.1:5570",
        "control": "set triggers.goal.center_cm=[60,40]",
        "report": "runs/day1",
        "export": "runs/day1 day1.nwb --subject R42",
    },
    "Study cells and decoders": {
        "classify": "day1 --out cells",
        "infer-spiking": "day1 --target mua",
        "analyse": "errors day1 --decoder sorted --fold 4",
        "fuse": "day1 --decoder clusterless --decoder lstm",
        "sweep": "sweep.toml --workers 4",
    },
}


def example(command: str) -> str:
    (arguments,) = (each[command] for each in EXAMPLES.values() if command in each)
    return f"\b\nExample:\n  placeloop {command} {arguments}"  # \b keeps the line whole


class Headed(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in EXAMPLES.items():
            helps = (self.commands[name].help or "" for name in names)
            summaries = (" ".join(each.partition("\n\n")[0].split()) for each in helps)
            with formatter.section(heading):
                formatter.write_dl(
                    list(zip((x.ljust(width) for x in names), summaries, strict=True))
                )
