"""The paper's methods: Golub-Kahan, Hessenberg and spectral. Start at `algorithms`."""
