"""Correlated credit defaults as formulas, exact numbers or any number of digits."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package costs no heavy library.
_PUBLIC = {
    "errors": [
        "InfeasibleError",
        "InputError",
        "LimitError",
        "PrecisionError",
        "ToricRiskError",
        "ToricRiskWarning",
    ],
    "progress": ["show_progress"],
    "distribution": ["Distribution", "Estimate"],
    "verification.claim": ["Claim"],
    "verification.report": ["verify"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'toricrisk' has no attribute {name!r}")
    return getattr(import_module(f"toricrisk.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
