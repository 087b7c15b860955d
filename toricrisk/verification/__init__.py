"""Printed figures and formulas as claims that run."""
