"""Training, export and analysis of placeloop's networks."""
