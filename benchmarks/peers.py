"""What jaxwarranty is timed against. Needs the `benchmarks` extra."""

import math

import numba
import numpy as np
from scipy import fft


def relife_renewal(scales: np.ndarray | float, shape: float, age: float, steps: int) -> np.ndarray:
    from relife.lifetime_models import Weibull
    from relife.stochastic_processes import RenewalProcess

    rates = 1 / np.asarray(scales)
    lifetime = Weibull(shape, float(rates)) if rates.ndim == 0 else None
    if lifetime is None:
        from relife.lifetime_models import ParametricAcceleratedFailureTime as Accelerated

        lifetime = Accelerated(Weibull(shape, 1.0), coefficients=(1.0,)).freeze(-np.log(rates))
    return RenewalProcess(lifetime).renewal_function(age, steps)[1][-1]


def surpyval_kijima(scale: float, shape: float, degree: float, age: float, items: int) -> float:
    from surpyval import Weibull
    from surpyval.recurrent import GeneralizedRenewal

    model = GeneralizedRenewal.from_params([scale, shape], 1 - degree, "ii", Weibull)
    return float(np.ravel(model.mcf([age], items=items, random_state=0))[0])


def riemann_stieltjes(survival, age: float, usage: float, steps: int) -> float:
    """The two-axis renewal function by the second-order scheme of Xie and Iskandar.

    M = F + M ∗ dF, with M averaged over each cell's corners. Rows of age are solved in turn; the
    convolutions along usage are FFTs, so the work grows as steps³ and not steps⁴.
    """
    table = survival(np.linspace(0, age, steps + 1)[:, None], np.linspace(0, usage, steps + 1))
    failed = 1 - table[:, :1] - table[:1] + table
    cells = np.pad(np.diff(np.diff(table, axis=0), axis=1), 1)
    weights = (cells[1:, 1:] + cells[1:, :-1] + cells[:-1, 1:] + cells[:-1, :-1]) / 4
    size = fft.next_fast_len(2 * steps + 2, real=True)
    spectra = fft.rfft(weights, size, workers=2)
    own_row = np.zeros(steps + 1)  # the power series 1 / (1 − weights[0])
    for j in range(steps + 1):
        own_row[j] = ((j == 0) + weights[0, j:0:-1] @ own_row[:j]) / (1 - weights[0, 0])
    own_spectrum, solved = fft.rfft(own_row, size), np.zeros_like(spectra)
    for i in range(1, steps + 1):
        earlier = fft.irfft(np.einsum("kj,kj->j", spectra[i:0:-1], solved[:i]), size)
        row = fft.irfft(fft.rfft(failed[i] + earlier[: steps + 1], size) * own_spectrum, size)
        solved[i] = fft.rfft(row[: steps + 1], size)
    return float(row[steps])


@numba.njit(parallel=True, fastmath=True)
def numba_kijima(scales, shapes, theta, degrees, limits, items):
    """Mean and variance of the claims under Kijima II, for Weibull margins and Gumbel–Barnett.

    Sampling is exact and needs no root: given the age's hazard, the usage's is a mixture of an
    exponential and a gamma variable.
    """
    total = squares = 0.0
    for _ in numba.prange(items):
        age = usage = virtual_age = virtual_usage = 0.0
        spent_age = spent_usage = 0.0
        claims = 0
        while True:
            age_hazard = spent_age + np.random.exponential() / (1 + theta * spent_usage)
            failed_age = scales[0] * math.pow(age_hazard, 1 / shapes[0])
            age += failed_age - virtual_age
            if age > limits[0]:
                break
            rate, step = 1 + theta * age_hazard, np.random.exponential()
            if np.random.random() * rate * (1 + theta * spent_usage) < theta:
                step += np.random.exponential()
            failed_usage = scales[1] * math.pow(spent_usage + step / rate, 1 / shapes[1])
            usage += failed_usage - virtual_usage
            if usage > limits[1]:
                break
            claims += 1
            virtual_age, virtual_usage = (
                (1 - degrees[0]) * failed_age,
                (1 - degrees[1]) * failed_usage,
            )
            spent_age = math.pow(virtual_age / scales[0], shapes[0])
            spent_usage = math.pow(virtual_usage / scales[1], shapes[1])
        total += claims
        squares += claims * claims
    return total / items, squares / items - (total / items) ** 2
