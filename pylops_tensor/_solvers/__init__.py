"""Process, rule and stopping criterion, joined into solvers."""
