"""Stimulators."""
