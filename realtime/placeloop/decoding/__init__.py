"""Bayesian decoding of position from spikes."""
