"""Error bars: the Gaussian posterior of a Tikhonov problem."""
