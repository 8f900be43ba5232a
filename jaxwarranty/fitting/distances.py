"""Distances between data and a fitted lifetime. Each row of an array is one data set."""

import numpy as np


def one_axis_distances(hazard: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Kolmogorov–Smirnov's D and Anderson–Darling's A², from each item's cumulative hazard.

    They compare the fit with the Kaplan–Meier curve up to the last age, if a survivor holds it.
    Without survivors they are the usual statistics.
    """
    order = np.lexsort((~failed, hazard))
    hazard, failed = (np.take_along_axis(x, order, axis=1) for x in (hazard, failed))
    hazard, size = np.clip(hazard, 1e-300, 1e300), hazard.shape[1]
    after = np.cumprod(1 - failed / np.arange(size, 0, -1), axis=1)
    before, fitted = np.c_[np.ones(len(after)), after[:, :-1]], np.exp(-hazard)
    largest = np.maximum(abs(before - fitted), abs(after - fitted)).max(axis=1)
    # ∫ (F̂ − F)² / (F (1 − F)) dF = F̂² Δlog F + (1 − F̂)² ΔH − ΔF, on each step of F̂.
    logs = np.log(-np.expm1(-hazard))
    steps = (1 - before) ** 2 * np.diff(logs, prepend=0) + before**2 * np.diff(hazard, prepend=0)
    tail = np.where(failed[:, -1], -logs[:, -1] - 1, fitted[:, -1] - 1)
    return np.c_[largest, size * (steps.sum(axis=1) + tail)]


def cramer_von_mises(age: np.ndarray, usage: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """S = Σ (F̂(tᵢ, uᵢ) − F(tᵢ, uᵢ))², where `fitted` holds F at the failures."""
    below = [
        np.mean((t <= t[:, None]) & (u <= u[:, None]), axis=1)
        for t, u in zip(age, usage, strict=True)
    ]
    return np.sum((np.array(below) - fitted) ** 2, axis=1)
