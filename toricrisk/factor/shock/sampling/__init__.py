"""Importance sampling of large losses."""
