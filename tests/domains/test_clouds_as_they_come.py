"""Thin surfaces, rounded copies, dense rings, parts that touch, and the side of a cloud that is outside."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, gradcheck, rand, randn
from torchft._runtime import cache
from torchft.domains import neighborhoods
from torchft.linalg.cells import pieces_of

pytestmark = pytest.mark.filterwarnings("ignore:.*eigenvalue")


def tube(around=10, along=150, radius=0.06):
    """The points of a torus, and its normals."""
    u, v = (math.tau * torch.cartesian_prod(torch.arange(along) / along, torch.arange(around) / around)).double().mT
    centres = torch.stack([u.cos(), u.sin(), 0 * u], 1)
    normals = torch.cat([centres[:, :2] * v.cos()[:, None], v.sin()[:, None]], 1)
    return centres + radius * normals, normals


def globe(latitudes, longitudes, dtype=torch.float64):
    north, east = torch.cartesian_prod(latitudes.to(dtype), longitudes.to(dtype)).deg2rad().mT
    return torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], 1)


def ball(count=800):
    return ft.shapes.sphere(count).points.to(torch.get_default_device(), torch.float64)


def two_balls(gap=0.13):
    return torch.cat([ball(), ball().roll(1, 1) + torch.tensor([2 + gap, 0, 0])])


def normals_of(domain, points=None):
    points = domain.points if points is None else points
    return torch.nn.functional.normalize(torch.linalg.cross(*ft.nn.tangent_gradient(points, domain)), dim=-1)


def pieces(cloud):
    return int(pieces_of(cloud.assemble()[0]).max()) + 1


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_thin_tube_is_a_surface(device, noise):
    cloud = ft.PointCloud(tube()[0] + noise * randn(1500, 3))
    assert cloud.estimated_dim == 2 and cloud.dim is None
    close(cloud.mass.sum(), math.tau**2 * 0.06, 0.1)


def test_a_thin_plate_has_the_area_of_both_faces():
    cloud = ft.PointCloud(ball(2000) * torch.tensor([1, 1, 0.04]))
    close(cloud.mass.sum(), 2 * math.pi, 0.1)
    assert pieces(cloud) == 1


@given(st.integers(25, 400), st.integers(0, 100), st.sampled_from([torch.rand, torch.randn]))
def test_a_solid_stays_one(count, seed, draw):
    assert ft.PointCloud(draw(count, 3, generator=torch.Generator().manual_seed(seed))).estimated_dim == 3


@pytest.mark.parametrize(
    ("points", "dim"),
    [
        (lambda: ft.Grid((4, 4, 4)).points, 3),
        (lambda: ft.Grid((20, 20, 3)).points, 3),
        (lambda: rand(200, 2), 2),
        (lambda: tube(1, 200)[0], 1),
        (lambda: rand(9), 1),
        (lambda: rand(1, 3), 1),
    ],
)
def test_the_estimate_can_be_asked_for(points, dim):
    assert ft.PointCloud(points()).estimated_dim == ft.PointCloud(points(), dim=1).estimated_dim == dim


@pytest.mark.parametrize(
    "points",
    [
        lambda: globe(torch.linspace(-90, 90, 37), torch.arange(0, 360, 5)),
        lambda: globe(torch.linspace(-90, 90, 19), torch.arange(0, 361, 10), torch.float32),
        lambda: globe(torch.linspace(-90, 90, 37), torch.arange(0, 361, 5), torch.float32).double(),
        lambda: globe(torch.arange(-88, 90, 4), torch.arange(0, 360, 4)),
        lambda: globe(torch.arange(-84, 90, 12), torch.arange(0, 360, 2)),
    ],
)
def test_a_global_grid_is_a_sphere(device, points):
    cloud = ft.PointCloud(points())
    close(cloud.mass.sum(), 4 * math.pi, 0.08)
    close(ft.eigenpairs(cloud, 4)[0], [0, 2, 2, 2], 0.12)


def test_separate_curves_stay_apart():
    circle = tube(1, 200)[0]
    assert pieces(ft.PointCloud(torch.cat([circle, 0.6 * circle, 0.3 * circle]))) == 3
    assert pieces(ft.PointCloud(torch.cat([ball(), circle + 9]))) == 2


@given(st.integers(2, 40), st.sampled_from([torch.float32, torch.float64]))
def test_rounded_copies_are_as_exact_ones(copies, dtype):
    points = (ball(100) + 0.1 * rand(100, 3)).to(dtype)
    exact = torch.cat([points, points[:3].repeat(copies, 1)])
    rounded = exact * (1 + torch.finfo(dtype).eps * torch.randint(2, exact.shape))
    close(ft.PointCloud(rounded).mass, ft.PointCloud(exact).mass, 1e-4)
    close(*(ft.laplacian(own).stiffness.to_dense() for own in (rounded, exact)), 1e-4)


def test_rounded_times_are_one_and_near_points_far_from_the_origin_are_not():
    times = torch.tensor([0.1, 0.2, 0.3, 0.1 + 0.2, 0.4], dtype=torch.float64)
    close(ft.PointCloud(times).mass, [0.05, 0.1, 0.05, 0.05, 0.05])
    lattice = ft.Grid((9, 9)).points
    close(ft.PointCloud(lattice + 2**23).mass, ft.PointCloud(lattice).mass, 1e-6)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_normals_agree_and_point_outward(device, noise):
    points, expected = tube(24, 64, 0.35)
    cosines = (normals_of(ft.PointCloud(points + noise * randn(len(points), 3))) * expected).sum(1)
    assert (cosines < 0).double().mean() <= noise / 4


def test_each_piece_has_its_own_outside_in_a_batch_as_alone(backend):
    points, expected = two_balls(1.0), torch.cat([ball(), ball().roll(1, 1)])
    close(normals_of(ft.PointCloud(points)), expected, 0.1)
    others = torch.stack([points, two_balls(), tube(20, 80, 0.3)[0], rand(1600, 3)])
    alone = torch.stack([normals_of(ft.PointCloud(own)) for own in others])
    close(normals_of(others, others), alone, 1e-6)
    close(normals_of(ft.batch(list(others))), alone.flatten(0, 1), 1e-6)


def test_an_open_surface_has_one_side():
    x, y = 6 * rand(2, 3000)
    up = normals_of(ft.PointCloud(torch.stack([x, y, 0.5 * (2 * x).sin() * y.cos()], 1)))[:, 2]
    assert (up > 0).all() or (up < 0).all()


def test_parts_that_only_touch_are_not_linked(device):
    cloud = ft.PointCloud(two_balls())
    assert (cloud._neighborhoods(None).near[:800] >= 800).any(), "the test needs neighbours in the other ball"
    assert pieces(cloud) == 2
    close(ft.eigenpairs(cloud, 3)[0], [0, 0, 2], 0.05)
    close(ft.batch([two_balls(), ball()]).mass[:1600], cloud.mass)


def test_gradients_where_links_are_cut_or_widened():
    for points in (two_balls(), globe(torch.arange(-85, 90, 10), torch.arange(0, 360, 5)) + 1e-5 * randn(1296, 3)):
        assert ft.PointCloud(points)._neighborhoods(None).shares is not None
        live = ft.laplacian(points.clone().requires_grad_())
        close(live.matrix.values, ft.laplacian(points).matrix.values)
        gradcheck(lambda own: ft.PointCloud(own).mass, points, eps=1e-9)


def test_edges_and_noise_cut_nothing():
    directions = torch.nn.functional.normalize(randn(2000, 3))
    for points in (directions / directions.abs().amax(1, keepdim=True), directions + 0.012 * randn(2000, 3), tube()[0]):
        assert ft.PointCloud(points)._neighborhoods(None).shares is None


def test_given_normals(device, tmp_path):
    points, normals = tube(12, 40, 0.3)
    cloud = ft.PointCloud(points, normals=-3 * normals)
    close(normals_of(cloud), -normals, 0.1)
    close(normals_of(ft.batch([cloud, ft.PointCloud(points)]))[:480], normals_of(cloud))
    close(cloud.mass, ft.PointCloud(points).mass)
    ft.save(tmp_path / "cloud.npz", cloud, {"normals": normals})
    loaded, fields = ft.load(tmp_path / "cloud.npz")
    close(loaded.normals, -3 * normals), close(fields["normals"], normals)
    assert cloud.to(torch.float32).normals.dtype == torch.float32
    cloud.normals = normals
    close(normals_of(cloud), normals, 0.1)


def test_given_normals_tell_the_sheets_of_an_open_surface_apart():
    sheet = ft.Grid((20, 20, 1)).points.double()
    up = torch.tensor([0, 0, 1.0]).expand(400, 3)
    assert pieces(ft.PointCloud(torch.cat([sheet, sheet + 0.9 * up + 0.3]), normals=torch.cat([up, -up]))) == 2


@pytest.mark.parametrize(
    ("normals", "words"), [(torch.ones(8, 3), "shape"), (torch.zeros(9, 3), "zero"), (torch.ones(9, 3) / 0, "finite")]
)
def test_bad_normals_are_refused(normals, words):
    with pytest.raises(ValueError, match=words):
        ft.PointCloud(rand(9, 3), normals=normals)


@pytest.mark.parametrize("mass", [None, torch.ones(1500)])
def test_the_stored_spectrum_of_a_misread_cloud_is_not_used(tmp_path, monkeypatch, mass):
    def stored():
        return ft.nn.precompute(ft.PointCloud(tube()[0], mass=mass), 7, tmp_path)

    with monkeypatch.context() as earlier:
        earlier.setattr(neighborhoods, "dimensions", lambda sites, *_: sites.new_full((len(sites),), 3))
        earlier.setattr(ft.PointCloud, "_reading", 1)
        earlier.setattr(cache, "_VERSION", 2)
        misread = pickle.dumps(stored())
    expected = ft.eigenpairs(ft.PointCloud(tube()[0], mass=mass), 7)[0]
    (path,) = tmp_path.iterdir()
    assert not np.allclose(np.load(path)["values"], expected, rtol=0.1)
    close(ft.eigenbasis(stored(), 7).values, expected, 1e-6)
    written = path.stat().st_ino
    stored()
    assert path.stat().st_ino == written
    close(ft.eigenbasis(pickle.loads(misread), 7).values, expected, 1e-6)
