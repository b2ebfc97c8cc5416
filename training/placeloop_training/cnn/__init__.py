"""Convolutional decoders of wavelet frames (Frey et al. 2021, eLife 10:e66551)."""
