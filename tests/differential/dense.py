"""Dense float64 formulas for the operators, written apart from the package: this file must not import it."""

import math

import scipy.sparse.csgraph
import torch


def graph_stiffness(edges, weights, count):
    adjacency = torch.zeros(count, count, dtype=torch.float64).index_put(tuple(edges), weights, accumulate=True)
    adjacency = adjacency + adjacency.mT
    return adjacency.sum(1).diag() - adjacency


def mesh_operator(points, faces):
    """Cotangent stiffness and lumped mass. The faces must not be degenerate."""
    count = len(points)
    stiffness, mass = 0, points.new_zeros(count)
    a, b, c = points[faces].unbind(1)
    doubled_area = torch.linalg.cross(b - a, c - a).norm(dim=1)
    for turn in range(3):
        apex, left, right = faces.roll(turn, 1).unbind(1)
        u, v = points[left] - points[apex], points[right] - points[apex]
        stiffness = stiffness + graph_stiffness((left, right), (u * v).sum(1) / (2 * doubled_area), count)
        mass = mass.index_add(0, apex, doubled_area / 6)
    return stiffness, mass


def series_operator(times):
    order = times.argsort()
    steps = times[order].diff()
    mass = torch.zeros_like(times).index_add(0, order[1:], steps / 2).index_add(0, order[:-1], steps / 2)
    return graph_stiffness((order[1:], order[:-1]), 1 / steps, len(times)), mass


def nullity(stiffness):
    """The number of connected components without a potential."""
    stiffness = stiffness.detach()
    count, labels = scipy.sparse.csgraph.connected_components((stiffness != 0).numpy())
    has_potential = stiffness.sum(1).abs() > 1e-12 * stiffness.abs().sum(1)
    return count - len(set(labels[has_potential.numpy()]))


def eigenpairs(matrix, zeros):
    """Ascending, from the shifted inverse, which keeps the low ones accurate beside a sliver."""
    diagonal = matrix.diagonal()
    shift = 1e-2 * float(diagonal[diagonal > 0].median())
    inverse = torch.cholesky_inverse(
        torch.linalg.cholesky(matrix + shift * torch.eye(len(matrix), dtype=torch.float64))
    )
    inverses, vectors = (part.flip(-1) for part in torch.linalg.eigh(inverse))
    values = (1 / inverses.clamp(min=1e-300) - shift).clamp(min=0)
    values[:zeros] = 0
    return values, vectors


def matrix_function(function, stiffness, mass, k=None):
    """``φ(W⁻¹ L)`` on the first ``k`` eigenpairs, and all eigenvalues. Points without mass pass through."""
    present = (mass > 0).nonzero()[:, 0]
    stiffness, root = stiffness[present][:, present], mass[present].sqrt()
    matrix = stiffness / root / root[:, None]
    values, vectors = eigenpairs(matrix.detach(), nullity(stiffness))
    kept = (torch.arange(len(values)) < (k or len(values))).double()
    gains = function(values) * kept
    # Daleckii and Krein: a change of the matrix acts through the divided differences of φ.
    moved = values.clone().requires_grad_()
    slopes = torch.autograd.grad((function(moved) * kept).sum() + 0 * moved.sum(), moved)[0].nan_to_num(0, 0, 0)
    gaps, rises = values[:, None] - values, (gains[:, None] - gains).detach()
    tied = gaps.abs() <= 1e-7 * values.maximum(values[:, None])
    differences = torch.where(tied, (slopes[:, None] + slopes) / 2, rises / torch.where(tied, 1, gaps))
    change = differences * (vectors.mT @ (matrix - matrix.detach()) @ vectors)
    inner = (vectors @ (gains.diag() + change) @ vectors.mT) * root / root[:, None]
    return (mass == 0).double().diag().index_put((present[:, None], present), inner), values


def inverse_or_zero(values):
    return torch.where(values > 0, 1 / torch.where(values > 0, values, 1), 0)


FILTERS = {
    "diffusion": lambda s, t: torch.exp(-t * s),
    "tikhonov": lambda s, t: 1 / (1 + (t * s) ** 2),
    "band": lambda s, center, width: torch.exp(-0.5 * ((s - center) / width) ** 2),
    "commute": inverse_or_zero,
    "biharmonic": lambda s: inverse_or_zero(s) ** 2,
    "mixture": lambda s, a, t: 1 + a * torch.exp(-t * s),
    "closure": lambda s, a, t: (1 + a * t * s / (1 + (t * s) ** 2)) / (1 + t * s).sqrt(),
}


def distances(x, y):
    squared = (x[:, None] - y).square().sum(-1)
    return torch.where(squared > 0, torch.where(squared > 0, squared, 1).sqrt(), 0)


LOG_KERNELS = {"Gaussian": lambda r, w: -0.5 * (r / w) ** 2, "Exponential": lambda r, w: -r / w}
KERNELS = {
    **{name: lambda r, w, log=log: log(r, w).exp() for name, log in LOG_KERNELS.items()},
    "Triangular": lambda r, w: (1 - r / w).relu(),
    "RaisedCosine": lambda r, w: torch.cos(math.pi / 2 * (r / w).clamp(max=1)) ** 2 * (r < w),
    "Multiquadric": lambda r, w: (r**2 + w**2).sqrt(),
    "InverseMultiquadric": lambda r, w: (r**2 + w**2) ** -0.5,
    "closure": lambda r, w: 1 / (1 + (r / w) ** 2),
}


def kernel_matrix(name, width, targets, sources, mass, normalize):
    if normalize and name in LOG_KERNELS:
        block, own = (LOG_KERNELS[name](distances(x, sources), width) for x in (targets, sources))
        rows, columns = ((part + mass.log()).logsumexp(1) for part in (block, own))
        return (block - (rows[:, None] if normalize == "row" else (rows[:, None] + columns) / 2)).exp() * mass
    block, own = (KERNELS[name](distances(x, sources), width) for x in (targets, sources))
    if normalize == "row":
        return block * mass / (block @ mass)[:, None]
    if normalize == "symmetric":
        return block * mass / ((block @ mass)[:, None] * (own @ mass)).sqrt()
    return block * mass


def hat_memberships(x, nodes):
    """``(samples, nodes)``, constant beyond the end nodes."""
    rises = ((x[:, None] - nodes[:-1]) / nodes.diff()).clamp(0, 1)
    ones = torch.ones_like(rises[:, :1])
    return torch.cat([ones, rises], 1) - torch.cat([rises, 0 * ones], 1)


def discrete_matrix(times, mass, nodes, degree):
    """``(nodes × monomials, samples)``: weighted least squares around each node."""
    basis = torch.stack([(times - nodes[:, None]) ** power for power in range(degree + 1)], 1)
    weighted = basis * (hat_memberships(times, nodes).mT * mass)[:, None]
    return torch.linalg.solve(weighted @ basis.mT, weighted).flatten(0, 1)
