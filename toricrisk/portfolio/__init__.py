"""A book of obligors, as every portfolio model takes it."""

from toricrisk.portfolio.banding import Banding, round_unit
from toricrisk.portfolio.book import Portfolio

__all__ = ["Banding", "Portfolio", "round_unit"]
