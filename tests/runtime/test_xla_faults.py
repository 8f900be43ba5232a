import os
import subprocess
import sys

import jaxlib
import pytest

# jaxlib 0.10.2 gets the last of these rows wrong.
PROGRAM = """
import os, jax, numpy as np
jax.config.update("jax_enable_x64", True)
{before}
import jaxwarranty
{after}
from jaxwarranty.runtime.compile_cache import kept, safe_jit
rows, matrix = np.random.default_rng(0).random((16_385, 3)), np.eye(3) + 1
found = {jit}(lambda x, m: jax.vmap(lambda row: ((m @ row) ** 2).sum())(x))(rows, matrix)
np.testing.assert_allclose(found, ((rows @ matrix) ** 2).sum(axis=1))
"""


@pytest.mark.parametrize(
    ("before", "after", "jit"),
    [
        ("", "", "jax.jit"),
        ("jax.devices()", "", "kept"),
        ("", "os.environ['XLA_FLAGS'] = ''", "safe_jit"),
    ],
)
def test_a_large_sum_is_right_and_a_lapsed_guard_warns(before, after, jit):
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    program = PROGRAM.format(before=before, after=after, jit=jit)
    run = subprocess.run([sys.executable, "-c", program], env=plain, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    lapsed = bool(before or after) and jaxlib.__version__ == "0.10.2"
    assert ("large sums wrongly" in run.stderr) == lapsed
