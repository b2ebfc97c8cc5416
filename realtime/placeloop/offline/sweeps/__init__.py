"""Grids and searches over decoders' settings."""
