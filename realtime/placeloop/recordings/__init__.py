"""Saved recordings of every format, behind one interface."""
