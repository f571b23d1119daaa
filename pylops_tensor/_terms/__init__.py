"""The losses and the priors. Each is a value and a proximal map, and knows no method."""
