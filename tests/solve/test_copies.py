"""Solutions and fits can be copied, and pickled for another process."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc

WALK = jc.SDE.from_formulas("mu", "0.5")
READER = """
import pickle, sys, jax
jax.config.update("jax_enable_x64", True)
walled, fit = pickle.load(sys.stdin.buffer)
results = walled.cdf(0.5)[0], fit.intervals(profile=True)["mu"][1], fit.filtered.mean[-1]
print(*map(float, results))
"""


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
def test_a_copy_works(copied):
    sol = copied(jc.solve(WALK, 0.0, 1.0, {"mu": 1.0}))
    assert sol.cdf(0.5)[0] == pytest.approx(stats.norm.cdf(-1))
    np.testing.assert_allclose(sol.autocovariance(), [[0.25]], rtol=1e-6)


def test_a_solution_of_functions_is_copied_but_not_pickled():
    sol = jc.solve(jc.SDE(lambda t, x, a: -x * a * a * a, lambda t, x, a: 0.5), 1.0, 1.0, 1.0)
    assert copy.deepcopy(sol).cdf(np.exp(-1))[0] == pytest.approx(0.5, abs=1e-6)
    with pytest.raises(TypeError, match="from_formulas"):
        pickle.dumps(sol)


@pytest.mark.slow
def test_another_process_reads_the_pickles():
    sde = jc.SDE.from_equations("dx = s*dW", lower=jc.Reflecting(0.0))
    walled = jc.solve(sde, 0.0, 1.0, {"s": 0.5})
    fit = jc.fit_series(WALK, [0, 1, 2, 3, 4], [0, 2, 2, 4, 4], {"mu": 0.0})
    result = subprocess.run(
        [sys.executable, "-c", READER],
        input=pickle.dumps((walled, fit)),
        capture_output=True,
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    assert result.returncode == 0, result.stderr.decode()
    exact = 2 * stats.norm.cdf(1) - 1, 1 + 1.96 * 0.25, 4
    np.testing.assert_allclose(list(map(float, result.stdout.split())), exact, atol=2e-3)
