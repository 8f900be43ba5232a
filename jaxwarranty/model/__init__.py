"""The four parts of a warranty: lifetime, coverage, repair and cost."""

# Importing a part registers its `kind` for study files; the first of a family serves as an example.
from jaxwarranty.model.lifetimes import custom, distributions, gaussian, joint, weibull_copulas

__all__ = ["custom", "distributions", "gaussian", "joint", "weibull_copulas"]
