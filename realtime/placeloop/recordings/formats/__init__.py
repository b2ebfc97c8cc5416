"""One reader for each format. They raise ValueError for a damaged file."""
