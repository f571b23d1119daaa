"""A folder for each family of solvers, and what they share: the run, the record, the messages."""
