"""Matrices estimated from dated ratings."""
