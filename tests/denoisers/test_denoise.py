import math

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn, ring


def smooth(points):
    x, y, z = points.mT
    return torch.sin(2 * x) + torch.cos(3 * y) / 2 + z


def rms(x):
    return x.square().mean().sqrt()


@pytest.mark.parametrize("method", ["auto", "lowrank", "laplacian"])
@pytest.mark.parametrize("cloud", [False, True])
def test_each_signal_gets_its_own_strength(device, method, cloud):
    mesh, levels = blob(2000), torch.tensor([0.03, 0.5])
    clean = smooth(mesh.points)[:, None]
    noisy = clean + levels * randn(3, 2000, 2)
    denoiser = ft.nn.Denoiser(ft.PointCloud(mesh.points) if cloud else mesh, method=method)
    out, choice = denoiser(noisy, return_choice=True)
    assert ((out - clean).square().mean(1).sqrt() < (0.6 if method == "laplacian" else 0.35) * levels).all()
    assert (
        choice.freedom[:, 0].median() > choice.freedom[:, 1].median()
        and ((choice.noise / levels - 1).abs() < 0.15).all()
    )
    close(denoiser(noisy[1]), out[1])
    if method != "auto":  # which may take channels together
        close(denoiser(noisy[1, :, 1]), out[1, :, 1])


def test_clean_signals_stay():
    mesh = blob(2000)
    for clean in (smooth(mesh.points), torch.sin(9 * mesh.points[:, 0]), torch.ones(2000), torch.zeros(2000)):
        close(ft.denoise(clean, mesh), clean, 0.02)


def test_units_do_not_matter():
    mesh = blob(800)
    noisy = smooth(mesh.points) + 0.2 * randn(800)
    for scale in (1e-6, 1e6):
        for make in (lambda p: ft.Mesh(p, mesh.faces), ft.PointCloud):
            close(
                ft.denoise(noisy * scale, make((mesh.points + 50) * scale)),
                ft.denoise(noisy, make(mesh.points)) * scale,
                1e-6,
            )


def test_overrides():
    mesh, x = blob(300), randn(300)
    heat = ft.SpectralTransform(ft.filters.Diffusion(0.1), mesh)
    close(ft.denoise(x, mesh, transform=heat), heat(x))
    close(ft.denoise(x, mesh, noise=0.0), x)
    close(ft.denoise(x, mesh, rank=1), x.mean().expand(300))
    T = ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh.points)
    close(ft.denoise(x, mesh, transform=T, rank=9), (T.pinv(9) @ T)(x))
    with pytest.raises(ValueError, match="rank must be between"):
        ft.denoise(x, mesh, rank=301)
    with pytest.raises(ValueError, match="mask"):
        ft.denoise(x * math.nan, mesh)


@pytest.mark.parametrize(
    "domain",
    [ring(3), ft.PointCloud([[1.0, 2.0]]), ft.PointCloud(torch.ones(5, 3)), ft.Grid((1, 2)), ft.Grid(2)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:with only")
def test_tiny_domains(domain):
    assert ft.denoise(randn(*domain.shape), domain).isfinite().all()


def test_batch_equals_its_shapes():
    shapes, x = [blob(100), ring(150)], randn(250, 2)
    close(ft.denoise(x, ft.batch(shapes)), torch.cat([ft.denoise(x[:100], shapes[0]), ft.denoise(x[100:], shapes[1])]))


@pytest.mark.parametrize("options", [{"rank": 6}, {"method": "laplacian", "noise": 0.3}], ids=str)
def test_gradcheck(device, options):
    mesh = blob()
    gradcheck(
        lambda x, p: ft.denoise(x, ft.Mesh(p, mesh.faces), **options),
        smooth(mesh.points) + 0.3 * randn(40),
        mesh.points,
    )


@pytest.mark.parametrize("shape", [(600,), (48, 50), (20, 21, 22)])
def test_grids_keep_their_edges(device, shape):
    grid = ft.Grid(shape)
    clean = (grid.points[:, -1] > shape[-1] / 2).float().view(*shape, 1).expand(2, *shape, 3)
    out = ft.denoise(clean + 0.1 * torch.randn(clean.shape), grid)
    assert rms(out - clean) < 0.045 and (out - clean).abs().max() < 0.45


def test_image_gradcheck():
    for method in ("auto", "patches"):
        gradcheck(lambda x, method=method: ft.denoise(x, ft.Grid((6, 7)), method=method), rand(6, 7))


@pytest.mark.parametrize("method", ["lowrank", "auto"])
def test_the_papers_row(data, method):
    """The first is the paper's own: T† T for a multiquadric, here at a rank that is chosen from the noisy signal."""
    mesh = ft.load(data / "meshes/elephant.off")[0]
    points = mesh.points - (mesh.points.amax(0) + mesh.points.amin(0)) / 2
    clean, levels = smooth(points / points.norm(dim=1).max())[:, None], torch.tensor([0.01, 0.05, 0.1, 0.5, 1])
    out = ft.denoise(clean + levels * rms(clean) * randn(5, len(mesh), 1), mesh, method=method)
    errors = (out - clean).abs().amax(1).median(0).values / clean.abs().max()
    assert (errors <= torch.tensor([0.012, 0.023, 0.041, 0.056, 0.072])).all()


def test_the_papers_row_in_the_papers_algebra(data):
    """With one fixed kernel and rank, the row holds up to a tenth of noise."""
    mesh = ft.load(data / "meshes/elephant.off")[0]
    points = mesh.points - (mesh.points.amax(0) + mesh.points.amin(0)) / 2
    points = points / points.norm(dim=1).max()
    clean, levels = smooth(points)[:, None], torch.tensor([0.01, 0.05, 0.1])
    T = ft.KernelTransform(ft.kernels.Multiquadric(2.0), ft.Mesh(points, mesh.faces))
    out = (T.pinv(35) @ T)(clean + levels * rms(clean) * randn(5, len(mesh), 1))
    errors = (out - clean).abs().amax(1).median(0).values / clean.abs().max()
    assert (errors <= torch.tensor([0.012, 0.023, 0.041])).all()


def test_a_rough_signal_is_ahead_of_the_best_filter(data):
    mesh, fields = ft.load(data / "signals/cortex.ply")
    clean, times = fields["thickness"], torch.logspace(-2, 2, 25)
    noisy = clean + 0.3 * clean.std() * torch.randn(len(mesh))
    best = min(
        rms(out[:, 0] - clean)
        for f in (ft.filters.Diffusion, ft.filters.Tikhonov)
        for out in ft.SpectralTransform(f(times), mesh)(noisy)
    )
    assert 20 * torch.log10(rms(ft.denoise(noisy, mesh) - clean) / best) < -1.1


@pytest.mark.parametrize("kind", ["mesh", "cloud", "series", "image", "volume"])
def test_missing_values(device, kind):
    grids = {"series": ft.Grid(300), "image": ft.Grid((40, 41)), "volume": ft.Grid((12, 13, 14))}
    domain = grids.get(kind) or (blob(1000) if kind == "mesh" else ft.PointCloud(blob(1000).points))
    clean = (
        (2 * domain.points / domain.points.max()).sin().sum(1).double().view(*domain.shape, 1).expand(*domain.shape, 2)
    )
    known = torch.rand(clean.shape) > 0.4
    filled = ft.inpaint(torch.where(known, clean, math.nan), domain, known)
    assert torch.equal(filled[known], clean[known]) and rms(filled - clean) < 0.03
    assert (
        rms(ft.denoise(torch.where(known, clean + 0.3 * randn(*clean.shape), math.nan), domain, known) - clean) < 0.16
    )
    gradcheck(lambda x: ft.inpaint(x, domain, known), clean)


def test_a_single_known_pixel_fills_the_image():
    known = torch.zeros(33, 70, dtype=torch.bool)
    known[30, 2] = True
    close(ft.inpaint(known * 3.0, ft.Grid((33, 70)), known), torch.full((33, 70), 3.0), 1e-5)


def test_a_piece_with_nothing_known():
    with pytest.raises(ValueError, match="no value"):
        ft.inpaint(randn(8), ring(8), torch.zeros(8, dtype=torch.bool))
    with pytest.raises(ValueError, match="connected component"):
        ft.inpaint(randn(8), ft.batch([ring(4), ring(4)]), torch.arange(8) < 3)
