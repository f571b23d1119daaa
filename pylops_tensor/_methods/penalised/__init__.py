"""Tikhonov's method with a penalty, and what the methods share that solve for one mu at a time."""
