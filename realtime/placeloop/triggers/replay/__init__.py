"""The calibrated test of replay: paths through a burst, their nulls, and the condition."""
