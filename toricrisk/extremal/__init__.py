"""Extremal dependence: the common-shock (t-copula) model."""
