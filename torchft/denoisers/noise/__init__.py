"""The noise model: which samples hold no noise, which are outliers, and how large the noise is at the others."""
