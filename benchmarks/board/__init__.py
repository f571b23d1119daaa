"""The parts of scoreboard.py: its problems, the processes that solve them, and the comparison."""
