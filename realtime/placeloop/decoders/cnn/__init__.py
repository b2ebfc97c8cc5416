"""A convolutional network on wavelets of the signal."""
