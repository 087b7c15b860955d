"""Defaults driven by a common factor: Merton's model and the t-copula."""
