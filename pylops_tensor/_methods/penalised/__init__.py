"""Tikhonov's method with a penalty, and the choice of mu by trials. Start at `general_form`."""
