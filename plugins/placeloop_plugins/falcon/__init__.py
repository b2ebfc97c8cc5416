"""Open Ephys' Falcon Output plugin, from GUI 0.6: one FlatBuffers message a block."""
