"""A method for Gaussian noise, applied to counts."""

import torch
from torch import Tensor

from torchft.denoisers.base import EPSILON, Candidate, Method, Problem
from torchft.denoisers.frames import Units
from torchft.denoisers.noise.counts import anscombe, unbiased_inverse
from torchft.denoisers.noise.field import NoiseField


class Rooted(Method):
    """Runs a method between Anscombe's transform and its unbiased inverse. A count is ``gain`` in the user's units."""

    def __init__(self, method: Method, gain: Tensor) -> None:
        super().__init__()
        self.method = method
        self.gain = gain
        self._needs_gaussian_noise = method._needs_gaussian_noise
        self._is_local = method._is_local

    def candidates(self, problem: Problem) -> list[Candidate]:
        units, noise = problem.frame.units, problem.noise
        roots = anscombe((units.centre + units.spread * problem.copies) / self.gain)
        rooted = problem._replace(
            copies=roots,
            probes=(roots[1:] - roots[:1]) / EPSILON,
            noise=NoiseField(torch.ones_like(roots[0, :, :1]), noise.mask),
            frame=problem.frame._replace(units=Units(roots.new_zeros(()), roots.new_ones(()))),
            solve=None,
        )
        offered = self.method.candidates(rooted)
        return [Candidate(units.scaled(self.gain * unbiased_inverse(own.values)), own.rank) for own in offered]
