"""Darcy's flow through two materials: ``−div(a grad u) = 1`` in the unit square, and ``u = 0`` around it."""

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
import torch

WAVES = 24  # along each axis of the random field whose sign chooses the material


class Problem:
    """A random medium and its solution by finite differences, both of which can be read at any points."""

    def __init__(self, random, size):
        frequencies = np.pi * np.arange(WAVES)
        self.amplitudes = random.normal(size=(WAVES, WAVES)) / (frequencies[:, None] ** 2 + frequencies**2 + 9)
        self.amplitudes[0, 0] = 0
        self.axis = np.linspace(0, 1, size + 1)
        waves = np.cos(self.axis[:, None] * frequencies)
        self.on_grid = waves @ self.amplitudes @ waves.T > 0
        self.solution = np.pad(solve(np.where(self.on_grid, 12.0, 3.0), 1 / size), 1)

    def at(self, points):
        """The material, 0 or 1, and the solution."""
        first, second = (np.cos(np.pi * along[:, None] * np.arange(WAVES)) for along in np.transpose(points))
        solution = scipy.interpolate.interpn((self.axis, self.axis), self.solution, points)
        return (first @ self.amplitudes * second).sum(1) > 0, solution


def solve(a, step):
    """At the inner nodes. An edge conducts by the harmonic mean of its ends."""
    size = len(a) - 2
    down, across = 2 / (1 / a[1:, 1:-1] + 1 / a[:-1, 1:-1]), 2 / (1 / a[1:-1, 1:] + 1 / a[1:-1, :-1])
    diagonal = (down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]).ravel()
    beside, below = -np.pad(across[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1], -down[1:-1].ravel()
    matrix = scipy.sparse.diags_array([diagonal, beside, beside, below, below], offsets=[0, 1, -1, size, -size])
    solution = scipy.sparse.linalg.spsolve(matrix.tocsc(), np.full(size * size, step**2), "MMD_AT_PLUS_A")
    return solution.reshape(size, size)


def generate(count, size, seed):
    random = np.random.default_rng(seed)
    return [Problem(random, size) for _ in range(count)]


def sampled(problems, points):
    """Inputs and outputs ``(problems, *points.shape[:-1], 1)``."""
    flat = np.asarray(points, dtype=float).reshape(-1, 2)
    parts = zip(*(problem.at(flat) for problem in problems), strict=True)
    return [torch.tensor(np.stack(part)).float().view(-1, *points.shape[:-1], 1) for part in parts]


def on_grid(problems, size):
    """At the coordinates ``i / size``."""
    axis = torch.arange(size) / size
    return sampled(problems, torch.cartesian_prod(axis, axis).view(size, size, 2))
