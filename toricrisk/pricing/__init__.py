"""Tranches and baskets, priced by any model of a book."""
