"""The commands that set a rig up."""

COMMANDS = ()
