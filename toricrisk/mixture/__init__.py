"""Defaults that are independent given a factor."""

from toricrisk.mixture.classes import Classes
from toricrisk.mixture.probit import probit_mixture

__all__ = ["Classes", "probit_mixture"]
