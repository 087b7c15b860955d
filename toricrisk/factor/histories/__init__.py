"""Estimation from yearly counts of defaults."""
