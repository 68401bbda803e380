"""The inverse transform at new points."""

import pytest
import torch

import torchft as ft
from tests.helpers import close, gradcheck, rand, randn
from torchft import partitions as P


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("kind", [P.Triangular, P.RaisedCosine, P.BSpline])
def test_empty_nodes_do_not_pull_to_zero(device, kind, degree):
    known = rand(60, 2) ** 3
    T = ft.DiscreteTransform(kind(count=15), known, degree)
    assert not T.covered().all()
    for target in (1.2 * rand(300, 2) - 0.1, ft.Grid((9, 9), 0.125)):
        out = T.at(target)(torch.full((60,), 290.0).double())
        close(out, torch.full_like(out, 290), 1e-5)


def test_a_grid_with_more_nodes_than_samples():
    T = ft.DiscreteTransform(P.Triangular(0.25), ft.Grid((4, 5)))
    close(T.at(ft.Grid((13, 17), 0.25))(torch.full((4, 5), 290.0)), torch.full((13, 17), 290.0), 1e-6)


def test_a_point_that_no_node_reaches_takes_the_nearest():
    known, wanted = torch.cat([rand(30, 2) / 5, 1 - rand(30, 2) / 5]), 0.4 + rand(100, 2) / 5
    T = ft.DiscreteTransform(P.Triangular(count=21), known)
    components, covered = T(randn(60)), T.covered()
    close(T.inverse(components, wanted), components[covered][torch.cdist(wanted, T.nodes[covered]).argmin(1)])


@pytest.mark.parametrize(("count", "degree"), [(20, 2), (30, 2), (40, 1), (16, 3)])
def test_thin_nodes_do_not_overshoot(count, degree):
    known, wanted = rand(2000, 2), rand(5000, 2)
    truth, expected = (torch.sin(4 * p[:, 0]) + p[:, 1] for p in (known, wanted))
    T, noisy = ft.DiscreteTransform(P.Triangular(count=count), known, degree), truth + 0.1 * randn(2000)
    assert (T.at(wanted)(noisy).flatten() - expected).abs().max() < 0.8
    close(T.at(known)(noisy).flatten(), T.inverse(T(noisy)).flatten(), 1e-6)


def test_well_covered_nodes_keep_their_polynomials():
    known, wanted = rand(3000, 2), rand(500, 2)
    f, expected = ((1 + p[:, 0] - 2 * p[:, 1]) ** 2 for p in (known, wanted))
    close(ft.DiscreteTransform(P.Triangular(count=6), known, 2).at(wanted)(f).flatten(), expected)


@pytest.mark.parametrize("degree", [0, 1])
def test_gradcheck(device, degree):
    def read(x, known, wanted):
        return ft.DiscreteTransform(P.Triangular(count=7), known, degree).at(wanted)(x)

    gradcheck(read, randn(25, 2), rand(25, 2), rand(30, 2), atol=1e-3)
