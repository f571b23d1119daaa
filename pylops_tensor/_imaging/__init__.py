"""A folder for each method on pictures, and what they share: the canvas and its margins."""
