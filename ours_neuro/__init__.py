"""Find bad or unusual brain scans with split-half PCA."""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "SplitHalfDetector": "estimator",
    "SplitHalfResult": "engine.split_half",
    "corrmax": "methods.corrmax",
    "load_results": "screening",
    "mcd": "methods.mcd",
    "critical_limits": "methods.limits",
    "forward_search": "methods.forward_search",
    "ogk": "methods.ogk",
    "split_half_pca": "engine.split_half",
    "tls_influence": "methods.tls",
}
__all__ = [
    "SplitHalfDetector",
    "SplitHalfResult",
    "__version__",
    "corrmax",
    "critical_limits",
    "forward_search",
    "load_results",
    "mcd",
    "ogk",
    "split_half_pca",
    "tls_influence",
]


def __getattr__(name: str) -> Any:
    """Import a public name from its module when it is first used."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
