"""The whole config, and the pure engine that is assembled from it."""
