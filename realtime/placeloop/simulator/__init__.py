"""A simulated rat, with ground truth."""
