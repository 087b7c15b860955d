"""Correlated credit defaults as formulas, exact numbers or any number of digits."""

import lazy_loader

__version__ = "0.1.0"

# The names listed in __init__.pyi load on first use, so that importing the package costs no heavy library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
