"""Real-time decoding of position from hippocampal activity."""
