import os
import subprocess
import sys

import pytest

# jaxlib 0.10.2 gets the last of these rows wrong.
PROGRAM = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
{before}
import jaxwarranty
from jaxwarranty.runtime.compile_cache import kept
rows, matrix = np.random.default_rng(0).random((16_385, 3)), np.eye(3) + 1
found = {jit}(lambda x, m: jax.vmap(lambda row: ((m @ row) ** 2).sum())(x))(rows, matrix)
np.testing.assert_allclose(found, ((rows @ matrix) ** 2).sum(axis=1))
"""


@pytest.mark.parametrize(("before", "jit"), [("", "jax.jit"), ("jax.numpy.ones(2) + 1", "kept")])
def test_a_large_sum_is_right_in_a_users_program_and_in_ours(before, jit):
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    program = PROGRAM.format(before=before, jit=jit)
    run = subprocess.run([sys.executable, "-c", program], env=plain, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
