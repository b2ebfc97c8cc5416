"""A recurrent network on spike counts."""
