"""Images that are restored tile by tile, with what a sample of them shows."""
