"""The solvers, a file for each method, and the record that they return."""
