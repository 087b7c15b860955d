"""Sectors whose factors all have one correlation: the law of the loss as a nested integral."""
