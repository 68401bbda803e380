"""What the linear methods share: each has banks of filters, and takes the filter with the least SURE."""

import torch
from torch import Tensor

from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.base import Candidate, Problem
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.graph import points_with_mass
from torchft.denoisers.noise.field import NoiseField


class LinearMethod(BuiltIn):
    """Points without mass keep their value."""

    _needs_gaussian_noise = False

    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        """The banks that it tries, measured on ``y``."""
        raise NotImplementedError

    def candidates(self, problem: Problem) -> list[Candidate]:
        has_mass, _ = points_with_mass(problem.neighbors.domain)
        if has_mass is None:
            return self._filtered(problem)
        offered = self._filtered(problem._replace(copies=problem.copies * has_mass[:, None]))
        return [own._replace(values=torch.where(has_mass[:, None], own.values, problem.copies)) for own in offered]

    def _filtered(self, problem: Problem) -> list[Candidate]:
        return self.best_of_each_bank(problem)

    def best_of_each_bank(self, problem: Problem) -> list[Candidate]:
        """The filter with the least SURE in each."""
        noise, is_perturbed = problem.noise, problem.probes is not None
        variance = noise._replace(variance=noise.slow_variance()).mean_variance()
        candidates = []
        for bank in problem.banks.get(self) or self.filter_banks(problem.copies[0], problem.neighbors):
            choice = bank.choose(variance)
            values = bank.apply(choice, problem.copies, is_measured=not is_perturbed)
            rank = None if bank.ranks is None else bank.ranks[choice]
            candidates.append(Candidate(values, rank, None if is_perturbed else bank.dof[choice]))
        return candidates

    def _with_own_noise(self, problem: Problem) -> Problem:
        y = problem.copies[0]
        has_mass, _ = points_with_mass(problem.neighbors.domain)
        banks = self.filter_banks(y if has_mass is None else y * has_mass[:, None], problem.neighbors)
        sigma = banks[0].variance.detach().view(y.shape[0], 1, y.shape[2]).sqrt()
        return problem._replace(noise=NoiseField.white(y, sigma), banks={self: banks})
