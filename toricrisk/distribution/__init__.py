"""The laws that every model returns, and their one vocabulary."""

from toricrisk.distribution.discrete import Distribution
from toricrisk.distribution.estimate import Estimate
from toricrisk.distribution.integer_laws import FiniteLaw, IntegerLaw, UnboundedLaw
from toricrisk.distribution.law import Law

__all__ = ["Distribution", "Estimate", "FiniteLaw", "IntegerLaw", "Law", "UnboundedLaw"]
