"""Settings shared by the tests and the docstring examples."""

import jax
import pytest

import jaxwarranty as jw

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jw=jw, jax=jax)
