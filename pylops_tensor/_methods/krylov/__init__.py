"""The paper's methods, on a growing subspace. Start at `golub_kahan`."""
