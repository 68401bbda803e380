import copy

import pytest
import scipy
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn, ring_edges
from torchft.partitions import Given

FORMS = {
    "dense": lambda A: A,
    "numpy": lambda A: A.numpy(),
    "coo": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "scipy": lambda A: scipy.sparse.csc_array(A.numpy()),
}


def some(points, nodes):
    A = (rand(points, nodes) - 0.5).relu() + torch.eye(nodes)[torch.arange(points) % nodes]
    return A / A.sum(1, keepdim=True)


def means(A, mass, x):
    return A.mT @ (mass[:, None] * x) / (A.mT @ mass)[:, None]


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_it_is_the_formula(form):
    mesh, A, x = blob(), some(40, 5), randn(40, 3)
    T = copy.deepcopy(ft.DiscreteTransform(Given(FORMS[form](3 * A)), mesh))
    close(T(x), means(A, mesh.mass, x))
    close(T.inverse(T(x)), A @ T(x))
    close(T.nodes, T(mesh.points))
    close(T.coarse.mass, A.mT @ mesh.mass)
    close(
        ft.laplacian(T.coarse).stiffness.to_dense(),
        ft.laplacian(ft.DiscreteTransform(Given(A), mesh).coarse).stiffness.to_dense(),
    )


def test_points_and_edges_have_unit_mass(device):
    A, x = some(30, 4), randn(30, 2)
    for domain in (rand(30, 2), ring_edges(25)):
        close(ft.DiscreteTransform(Given(A), domain)(x), means(A, torch.ones(30).double(), x))


@pytest.mark.parametrize("degree", [0, 1])
def test_gradients_reach_a_softmax(device, degree):
    def outputs(logits, x):
        T = ft.DiscreteTransform(Given(logits.softmax(1)), blob(), degree)
        return T.inverse(T(x)), T.inverse(T.fit(x)), ft.laplacian(T.coarse) @ T(x)

    gradcheck(outputs, 2 * blob().points @ randn(3, 4), randn(40, 2))


@pytest.mark.parametrize("is_sparse", [False, True])
def test_it_is_learned_and_stays_a_partition(is_sparse):
    start, f = some(40, 3), blob().points[:, 0]
    T = ft.DiscreteTransform(Given(torch.nn.Parameter(start.to_sparse() if is_sparse else start)), blob())
    optimiser, losses = torch.optim.SGD(T.parameters(), 0.3), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append((T.inverse(T(f)) - f).square().sum())
        losses[-1].backward()
        optimiser.step()
    A = T.inverse(torch.eye(3).double())
    assert losses[-1] < 0.6 * losses[0] and (A >= 0).all()
    close(A.sum(1), torch.ones(40))


@pytest.mark.parametrize("form", ["dense", "coo"])
def test_shapes_of_a_batch_do_not_mix(form):
    shapes, x = [blob(20), blob(30)], randn(50, 2)
    for parts, join in (
        ([some(20, 4), some(30, 4)], torch.cat),
        ([some(20, 3), some(30, 5)], lambda own: torch.block_diag(*own)),
    ):
        T = ft.DiscreteTransform(Given(FORMS[form](join(parts))), ft.batch(shapes))
        close(T(x), torch.cat(list(map(means, parts, [shape.mass for shape in shapes], x.split([20, 30])))))
        assert [len(member) for member in T.coarse.members] == [part.shape[1] for part in parts]


def test_clouds_in_a_tensor():
    A, x = randn(3, 25, 4).softmax(2), randn(3, 25, 2)
    close(ft.DiscreteTransform(Given(A), rand(3, 25, 3))(x), A.mT @ x / A.sum(1)[..., None])


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (torch.ones(40), "points, nodes"),
        (-torch.ones(40, 2), "negative"),
        (torch.full((40, 2), torch.nan), "finite"),
        (torch.ones(2, 40), "a row for each of the 40"),
        (torch.eye(40, 2), "no positive entry"),
    ],
)
def test_bad_input(A, message):
    with pytest.raises(ValueError, match=message):
        ft.DiscreteTransform(Given(A), blob())(torch.ones(40))
