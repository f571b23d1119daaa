"""The rules that choose mu. They see small arrays only, never an operator."""
