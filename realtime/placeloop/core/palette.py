"""Okabe and Ito's colours, which colour-blind readers can tell apart."""

BLUE, ORANGE, GREEN, GREY, BLACK = "#0072B2", "#D55E00", "#009E73", "#999999", "#000000"
SHADE = "#9ECAE1"  # of a middling posterior
DECODERS = (ORANGE, "#CC79A7", "#E69F00", "#56B4E9")
