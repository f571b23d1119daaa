"""The public solvers. Each checks its arguments into a `Problem`, has it solved, and reports."""
