"""The marked Poisson decoders, which learn online, and the baselines built on them."""
