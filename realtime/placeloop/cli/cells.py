"""The command that classifies cells."""

COMMANDS = ()
