"""Merton's one-factor model, its limits and its memory."""
