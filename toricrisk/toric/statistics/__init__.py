"""Toric models from data: estimates, tests, and the choice of a graph."""
