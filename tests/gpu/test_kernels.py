"""Each Triton kernel's PTX, against its reference implementation, on sizes that fill no tile."""

import pytest
import torch

import torchft as ft
from tests.gpu import ptx, simulator
from tests.helpers import close
from torchft.ops import (
    assembly,
    backend,
    chebyshev,
    edges,
    eigh,
    gram,
    groups,
    long_rows,
    matching,
    nearby,
    neighbors,
    patches,
    smoothing,
    sparse,
    splines,
)

TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-12}


@pytest.fixture(scope="module", params=ptx.ARCHITECTURES, ids="sm_{}".format)
def card(request):
    with simulator.as_a_wheel(request.param) as kernels:
        yield kernels


@pytest.fixture(params=TOLERANCES, ids=str)
def compare(request, card, monkeypatch):
    """Calls ``use(draw)`` with the reference implementations and with the named kernels, on the same numbers."""
    dtype = request.param

    def compare(kernels, use, is_exact=False):
        results = []
        for has_kernels in (False, True):
            monkeypatch.setattr(simulator.settings, "has_kernels", has_kernels)
            torch.manual_seed(0)
            with simulator.logged() as events:
                out = use(lambda *shape: torch.rand(shape, dtype=dtype).to(simulator.DEVICE))
            results.append(out if isinstance(out, tuple) else [out])
        assert set(kernels.split()) <= {event.name for event in events if event.place != "trial"}
        for reference, own in zip(*results, strict=True):
            if is_exact:
                assert torch.equal(own, reference)
            else:
                close(own, reference, TOLERANCES[dtype])

    return compare


@pytest.mark.parametrize("profile", gram.PROFILES)
@pytest.mark.parametrize(("rows", "others", "axes", "columns"), [(1, 1, 1, 1), (67, 99, 3, 2), (33, 35, 7, 70)])
def test_gram(compare, profile, rows, others, axes, columns):
    def inputs(draw):
        return profile, draw(2, rows, axes), draw(2, others, axes), 1 + draw(), draw(2, others, columns)

    compare("gram", lambda draw: gram.gram(*inputs(draw)))
    columns = min(columns, 3)
    compare("gram_backward", lambda draw: gram.gram_backward(*inputs(draw), draw(2, rows, columns)))


@pytest.mark.parametrize("columns", [1, 3, 37, 64])
def test_sparse(compare, columns):
    compare("sparse_product", lambda draw: sparse.tiny_matrix(draw).matmul(draw(2, 40, columns), transpose=True))
    compare(
        "sampled_product", lambda draw: sparse.sampled_product(*sparse.tiny_matrix(draw)[:2], *draw(2, 3, 40, columns))
    )
    compare(
        "chebyshev_step", lambda draw: chebyshev.chebyshev(*sparse.tiny_matrix(draw)[:3], draw(4, 1), draw(40, columns))
    )


@pytest.mark.parametrize("columns", [1, 3, 37, 64])
def test_smoothing(compare, columns):
    def use(draw):
        matrix = sparse.tiny_matrix(draw)
        x, u, b, out = draw(4, 40, columns)
        step = smoothing.sparse_step(matrix, x, out, u=u, b=b, d=draw(40), step=0.6)
        return step, smoothing.multiply(matrix.with_values(matrix.values.double()), x)

    compare("sparse_step", use)


@pytest.mark.parametrize("columns", [1, 16])
def test_long_rows_are_cut(compare, monkeypatch, columns):
    monkeypatch.setattr(long_rows, "PIECE", 4)  # so that the longest row is cut three times over

    def use(draw):
        lengths = torch.tensor([0, 4, 70, 5, 0, 8, 1, 17, 3, 0])
        crow = torch.nn.functional.pad(lengths.cumsum(0), (1, 0)).int().to(simulator.DEVICE)
        matrix = sparse.Csr(crow, (10 * draw(108)).int(), draw(108) / 30, 10)
        x, u, b, out = draw(4, 10, columns)
        with ft.deferred_checks():
            unseen = matrix.matmul(x)
        return (
            unseen,
            matrix.matmul(draw(2, 10, columns)),
            matrix.matmul(x, transpose=True),
            chebyshev.chebyshev(*matrix[:3], draw(3, 1), x),
            smoothing.sparse_step(matrix, x, out, u=u, b=b, d=draw(10), step=0.6),
            smoothing.multiply(matrix.with_values(matrix.values.double()), x),
        )

    compare("sparse_product chebyshev_step sparse_step", use)


@pytest.mark.parametrize(("channels", "patch"), [(1, 2), (3, 1)])
def test_patches(compare, channels, patch):
    compare("patch_average", lambda draw: patches.patch_average(draw(2, channels, 17, 22), draw(2), draw(2), patch, 1))


@pytest.mark.parametrize(("shape", "side", "window"), [((1, 11, 14), 8, (1, 3, 6)), ((5, 7, 6), 4, (2, 3, 3))])
def test_matching(compare, shape, side, window):
    def use(draw):
        images = draw(2, *shape)
        corners = matching.reference_corners(shape, side, 3, images.device)
        return matching.match_patches(images, corners, side, 3, window, 8).to(images.dtype)

    compare("match_patches", use)


@pytest.mark.parametrize(
    ("side", "members", "is_guided"), [(8, 4, False), (8, 1, True), (8, 32, True), (4, 16, False), (4, 32, True)]
)
def test_groups(compare, side, members, is_guided):
    def use(draw):
        images = draw(4, 4, 9, 13) - 0.5
        found = (6 * draw(2, 3, members)).int()
        bases = groups.packed_bases(draw(side, side) / 4 + torch.eye(side).to(images))
        inputs = [images, draw(*images.shape) if is_guided else None, draw(4, 3) / 40 + 0.01, draw(4, 2, 64) + 0.5]
        leaves = [part.requires_grad_() for part in inputs if part is not None]
        out = groups.shrink_groups(*inputs, found, found.new_tensor([0, 3]), bases, draw(64), side, 2.7)
        return *out, *torch.autograd.grad(out, leaves, draw(*out.shape) - 0.5)

    compare("shrink_groups shrink_groups_backward", use)


@pytest.mark.parametrize("levels", [1, 40])
def test_edges(compare, levels):
    def pattern(draw):
        return sparse.tiny_matrix(draw)[:3]

    compare(
        "variation_step",
        lambda draw: edges.variation_flow(*pattern(draw), draw(3, 40), draw(3, levels) + 0.1, 1 / 6, 3),
    )
    compare(
        "guided_step",
        lambda draw: edges.guided_series(*pattern(draw), *draw(2, 3, 40), *draw(2, 3, levels) + 0.5, draw(4, 2)),
    )


@pytest.mark.parametrize(("dimension", "order"), [(1, 16), (2, 12), (3, 4)])
def test_splines(compare, dimension, order):
    sizes = [order + 3 + axis for axis in range(dimension)]

    def inputs(draw):
        points = draw(45, dimension).double()
        return points, points.new_zeros(dimension), 3.3, draw().new_tensor(splines.spline_pieces(order))

    compare("spline_spread", lambda draw: splines.spline_spread(*inputs(draw), draw(45, 2), splines.layout_of(sizes)))
    compare("spline_read", lambda draw: splines.spline_read(*inputs(draw), draw(2, *sizes)))


@pytest.mark.parametrize(("profile", "terms"), [("gaussian", 0), ("multiquadric", 5)])
def test_nearby(compare, profile, terms):
    def use(draw):
        x, y = (9 * draw(count, 3).double() + 1e4 for count in (101, 70))
        return nearby.nearby_sum(profile, 3.0, draw(0, 4), draw(terms), x[nearby.spatial_order(x)], y, draw(70, 2))

    compare("nearby_runs", use)


CLOUDS = {
    "even": lambda draw, axes: draw(150, axes),
    "ties and copies": lambda draw, axes: (4 * draw(150, axes)).floor() / 10,
    "far strays": lambda draw, axes: draw(150, axes) ** -4,
}


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize(("kernel", "axes", "k"), [("tiles", 7, 5), ("tiles", 1, 16), ("tree", 3, 6), ("tree", 2, 20)])
def test_neighbours_are_the_hosts_to_the_last_bit(compare, monkeypatch, cloud, kernel, axes, k):
    monkeypatch.setattr(neighbors, "_WITHOUT_A_TREE", 0 if kernel == "tree" else 150)
    offsets = [0, 1, 5, 5, 37, 150]  # some clouds have too few points
    compare(f"knn_{kernel}", lambda draw: neighbors.nearest(CLOUDS[cloud](draw, axes), offsets, k), is_exact=True)


def test_very_many_neighbours_are_found_on_the_host(card):
    points = torch.rand(400, 3)
    found = neighbors.nearest(points.to(simulator.DEVICE), [0, 400], 300)[1]
    assert torch.equal(found.cpu(), neighbors.nearest(points, [0, 400], 300)[1])


@pytest.mark.parametrize("axes", [1, 3, 6])
def test_heat(compare, axes):
    def use(draw):
        points, rate, scale = (part.requires_grad_() for part in (draw(140, axes), 3 * draw(1), draw(1)))
        crow, col, _ = assembly.edge_pattern((135 * draw(400, 2)).long(), 140)
        values = assembly.heat_weights(points, crow, col, rate.expand(140), scale.expand(140))
        return values, *torch.autograd.grad(values, [points, rate, scale], draw(len(col)))

    compare("heat_weights heat_weights_backward", use)


@pytest.mark.parametrize("size", [1, 3, 7, 20, 48])
def test_eigenpairs(card, size):
    entries = torch.randn(40 if size < 8 else 2, size, size, dtype=torch.float64)
    matrices = entries + entries.mT
    matrices[1] = 1e200 * entries[1, :, :2] @ entries[1, :, :2].mT  # with a repeated eigenvalue
    matrices[2:3], matrices[3:4] = 0, torch.ones(size, size)
    with simulator.logged() as events:
        values, vectors = (part.cpu() for part in eigh.small_eigh(matrices.tril().to(simulator.DEVICE)))
    assert "symmetric_eigenpairs" in {event.name for event in events if event.place != "trial"}
    for matrix, own_values, own_vectors in zip(matrices, values, vectors, strict=True):
        close(own_values, torch.linalg.eigvalsh(matrix), 1e-13)
        close(own_vectors * own_values @ own_vectors.mT, matrix, 1e-13)
        close(own_vectors.mT @ own_vectors, torch.eye(size, dtype=torch.float64), 1e-13)


def test_a_matrix_that_is_not_finite_spoils_only_its_own_eigenvalues(card):
    matrices = torch.ones(3, 3, 3, dtype=torch.float64)
    matrices[0, 1, 0], matrices[2, 2, 2] = torch.nan, torch.inf
    values = eigh.small_eigh(matrices.to(simulator.DEVICE))[0].cpu()
    assert values[::2].isnan().all()
    close(values[1], values.new_tensor([0, 0, 3]), 1e-14)


@pytest.mark.parametrize("fault", ["raises", "lies"])
def test_a_faulty_kernel_warns_once_and_is_replaced(monkeypatch, fault):
    def faulty(*arguments):
        if fault == "raises":
            raise RuntimeError("no kernel image")
        arguments[-1].fill_(1)

    monkeypatch.setattr(simulator.settings, "has_kernels", True)
    monkeypatch.setattr(simulator.settings, "tolerates_faults", True)
    monkeypatch.setattr(simulator.KERNELS, "verdicts", {})
    monkeypatch.setattr(simulator.KERNELS.triton, "gram", faulty)
    inputs = [torch.rand(1, 9, 3), torch.rand(1, 8, 3), torch.tensor(0.5), torch.rand(1, 8, 2)]
    with pytest.warns(RuntimeWarning, match="gram kernel is not used") as warned:
        for _ in range(2):
            close(
                gram.gram("gaussian", *(part.to(simulator.DEVICE) for part in inputs)),
                gram.gram("gaussian", *inputs),
                1e-6,
            )
    assert len(warned) == 1


def test_every_kernel_has_a_trial():
    assert set(simulator.KERNELS.triton.__all__) <= set(backend.TRIALS)


def test_each_variant_is_checked_on_its_first_use(monkeypatch):
    sound = simulator.KERNELS.triton.sparse_product

    def wrong_for_a_few_columns(*arguments):
        sound(*arguments)
        arguments[-1].mul_(2 if 1 < arguments[-1].shape[2] <= 8 else 1)

    monkeypatch.setattr(simulator.settings, "has_kernels", True)
    monkeypatch.setattr(simulator.settings, "tolerates_faults", True)
    monkeypatch.setattr(simulator.KERNELS, "verdicts", {})
    monkeypatch.setattr(simulator.KERNELS, "checked", set())
    monkeypatch.setattr(simulator.KERNELS.triton, "sparse_product", wrong_for_a_few_columns)
    matrix, x = (
        sparse.tiny_matrix(lambda *shape: torch.rand(shape).to(simulator.DEVICE)),
        torch.rand(40, 3).to(simulator.DEVICE),
    )
    matrix.matmul(x[:, :1])
    with pytest.warns(RuntimeWarning, match="sparse_product kernel is not used"):
        close(matrix.matmul(x), matrix.dense() @ x, 1e-5)
