"""`deblur`. Start at `model`."""
