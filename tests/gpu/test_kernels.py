"""Each Triton kernel's PTX, against its reference implementation, on sizes that fill no tile."""

import pytest
import torch

from tests.gpu import ptx, simulator
from tests.helpers import close
from torchft.ops import backend, chebyshev, edges, gram, groups, matching, nearby, patches, smoothing, sparse, splines

TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-12}


@pytest.fixture(scope="module", params=ptx.ARCHITECTURES, ids="sm_{}".format)
def card(request):
    with simulator.as_a_wheel(request.param) as kernels:
        yield kernels


@pytest.fixture(params=TOLERANCES, ids=str)
def compare(request, card, monkeypatch):
    """Calls ``use(draw)`` with the reference implementations and with the named kernel, on the same numbers."""
    dtype = request.param

    def compare(kernel, use, is_exact=False):
        results = []
        for has_kernels in (False, True):
            monkeypatch.setattr(simulator.settings, "has_kernels", has_kernels)
            torch.manual_seed(0)
            with simulator.logged() as events:
                out = use(lambda *shape: torch.rand(shape, dtype=dtype).to(simulator.DEVICE))
            results.append(out if isinstance(out, tuple) else [out])
        assert kernel in {event.name for event in events} and not card.verdicts[kernel, dtype]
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


@pytest.mark.parametrize(("side", "members", "is_guided"), [(8, 4, False), (8, 32, True), (4, 16, False)])
def test_groups(compare, side, members, is_guided):
    def use(draw):
        images = draw(4, 4, 9, 13)
        found = (6 * draw(2, 3, members)).int()
        settings = found.new_tensor([0, 3]), groups.packed_bases(draw(side, side) + torch.eye(side).to(images) * 2)
        guide = draw(*images.shape) if is_guided else None
        return groups.shrink_groups(
            images, guide, draw(4, 3), draw(4, 2, 64) + 0.5, found, *settings, draw(64), side, 2.7
        )

    compare("shrink_groups", use)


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
    assert {*simulator.KERNELS.triton.__all__, "knn_tree", "knn_tiles", "heat_weights"} <= set(backend.TRIALS)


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
