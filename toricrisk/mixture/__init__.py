"""Defaults that are independent given a factor."""
