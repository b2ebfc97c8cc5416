"""The command that infers spiking from LFP."""

COMMANDS = ()
