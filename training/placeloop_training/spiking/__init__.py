"""Inferring spiking activity from LFP (Ahmadi et al. 2021, Sci Rep 11:19045)."""
