"""Yearly default counts whose factor has memory."""
