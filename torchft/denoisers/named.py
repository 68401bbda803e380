"""The methods that ``ft.denoise`` takes by name. They assume white noise of one size, and the compiler follows them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft.denoisers.banks.laplacian import laplacian_filters
from torchft.denoisers.base import Denoised
from torchft.denoisers.combine.channels import channels_apart, channels_together
from torchft.denoisers.contraction import contract
from torchft.denoisers.inpaint import by_mask, fill
from torchft.denoisers.methods.linear import best_filter
from torchft.denoisers.methods.nlm import finest_sigma, non_local_means
from torchft.denoisers.neighbors.graph import points_with_mass
from torchft.domains.base import Domain

Estimator = Callable[[Tensor, Tensor | None, Domain], Denoised]  # of a signal, its deviation or None, and the domain


def by_patches(y: Tensor, mask: Tensor | None, sigma: Tensor | None, grid: Domain) -> Denoised:
    filled = y if mask is None else fill(y, grid, mask)
    level = finest_sigma(filled, mask, grid.shape) if sigma is None else sigma.square().mean(1, keepdim=True).sqrt()
    return Denoised.of(non_local_means(filled, level, grid.shape), sigma=level)


def by_laplacian(y: Tensor, sigma: Tensor | None, domain: Domain) -> Denoised:
    has_mass, _ = points_with_mass(domain)
    x = y if has_mass is None else y * has_mass[:, None]
    found = best_filter(laplacian_filters(domain, x, differentiable=False), x, sigma)
    return found if has_mass is None else found._replace(values=torch.where(has_mass[:, None], found.values, y))


def on_known_samples(
    estimate: Estimator, y: Tensor, mask: Tensor | None, sigma: Tensor | None, domain: Domain, fills_first: bool
) -> Denoised:
    """Runs on the known samples alone and then fills in the others; or on all, if it ``fills_first``."""
    if mask is None:
        return estimate(y, sigma, domain)

    signals = channels_apart(y)
    sigmas = None if sigma is None else channels_apart(sigma.square().mean(1, keepdim=True).sqrt())
    result = Denoised.of(torch.zeros_like(signals))
    for known, index in by_mask(mask, y.shape):
        own = signals[index]
        own_sigma = None if sigmas is None else sigmas[index]
        if fills_first or known.all():
            found = estimate(fill(own, domain, known[:, None]), own_sigma, domain)
        else:
            found = estimate(own[:, known], own_sigma, contract(domain, known))
            whole = torch.zeros_like(own).index_copy(1, known.nonzero()[:, 0], found.values)
            found = found._replace(values=fill(whole, domain, known[:, None]))
        result = result.with_items(index, found)
    return Denoised(*(channels_together(part, y.shape[2]) for part in result))
