"""The ZMQ Interface plugin of Open Ephys."""
