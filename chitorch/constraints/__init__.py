"""The sets that a factor, or the parameters of a curve, must lie in."""
