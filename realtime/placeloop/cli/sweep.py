"""The command that runs sweeps."""

COMMANDS = ()
