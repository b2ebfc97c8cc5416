"""The hardware edge of placeloop, registered through entry points."""
