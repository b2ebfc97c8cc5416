"""Before a run: proposing a config, and checking the rig against it."""
