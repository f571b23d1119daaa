"""How mu is chosen. Start at `rules`. They see small arrays only, never an operator."""
