"""Causal stages that work on the continuous signal and the spike train."""
