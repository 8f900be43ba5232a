"""Expected warranty claims, their cost and the cheapest repairs, differentiable on JAX."""

from importlib import import_module as _import_module
from pkgutil import walk_packages as _walk_packages

from lazy_loader import attach_stub as _attach_stub

from jaxwarranty import model

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that `solve` does not wait for optax, scipy,
# pandas or matplotlib.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)

# Importing a part registers its `kind`, and a study file may name any of them.
for _module in _walk_packages(model.__path__, f"{model.__name__}."):
    _import_module(_module.name)
