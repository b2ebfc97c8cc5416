"""Position as trackers and people save it."""
