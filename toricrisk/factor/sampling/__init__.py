"""Importance sampling of a book with any number of normal factors, and perhaps a common shock."""
