"""One posterior from those of several decoders."""
