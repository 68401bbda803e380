"""What the linear methods share: each has banks of filters, and takes the filter with the least SURE."""

from torch import Tensor

from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.base import Candidate, Denoised, Method, Problem
from torchft.denoisers.neighbors.base import Neighborhood


class LinearMethod(Method):
    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        """The banks that the blend tries, measured on ``y``."""
        raise NotImplementedError

    def best_of_each_bank(self, problem: Problem) -> list[Candidate]:
        noise = problem.noise
        variance = noise._replace(variance=noise.slow_variance()).mean_variance()
        candidates = []
        for bank in problem.banks.get(self) or self.filter_banks(problem.copies[0], problem.neighbors):
            choice = bank.choose(variance)
            rank = None if bank.ranks is None else bank.ranks[choice]
            candidates.append(Candidate(bank.apply(choice, problem.copies), rank))
        return candidates


def best_filter(bank: FilterBank, y: Tensor, sigma: Tensor | None) -> Denoised:
    """For the signal that the bank has measured. Without ``sigma``, the noise is as the bank sees it."""
    if sigma is None:
        variance = bank.variance.detach().view(y.shape[0], 1, y.shape[2])
    else:
        variance = sigma.double().square().mean(1, keepdim=True)
    choice = bank.choose(variance)
    figures = {"dof": bank.dof[choice], "sigma": variance.sqrt()}
    if bank.ranks is not None:
        figures["rank"] = bank.ranks[choice]
    return Denoised.of(bank.apply(choice, y, is_measured=True), **figures)
