"""The statements of the continuous theory."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, rand, randn
from torchft import filters, kernels


@pytest.fixture(params=["kernel", "spectral"])
def T(request):
    if request.param == "kernel":
        return ft.KernelTransform(kernels.Gaussian(0.3), blob())
    return ft.SpectralTransform(filters.Diffusion(0.05), blob())


def test_a_symmetric_kernel_is_self_adjoint(T):
    close(T.adjoint().dense(), T.dense())


def test_mercer_and_energy(T):
    values, vectors = T.spectrum(40)
    close(vectors * values @ vectors.mT, T.dense() / blob().mass)
    close(T.norm() ** 2, values.square().sum())
    close(T.distance(T.mercer(10)), values[10:].norm())


def test_reproducing_property(T):
    f = randn(40)
    close(T.rkhs_inner(f[:, None], T.membership([3, 8]))[:, 0], f[[3, 8]], 1e-8)
    close(T.rkhs_norm(T(f)) ** 2, blob().mass @ (f * T(f)))


def test_inverse_and_powers(T):
    f, vectors = randn(40), T.spectrum(7)[1]
    close(T.inverse(T(f)), f, 1e-8)
    close((T.pinv(7) @ T)(f), vectors @ (vectors.mT @ (blob().mass * f)))
    close((T**0.5 @ T**0.5).dense(), T.dense())
    close((T**-0.5 @ T**-0.5).dense(), T.pinv().dense(), 1e-8)
    close((T**3).dense(), torch.linalg.matrix_power(T.dense(), 3))


def test_nystrom_agrees_at_the_samples(T):
    close(T.nystrom(5, blob().points[:9]), T.spectrum(5)[1][:9], 1e-7)
    close(T.pinv(5).at(blob().points[:9]).dense(), T.pinv(5).dense()[:9], 1e-7)


def test_sampling_error_bound(T):
    mesh, f = blob(), blob().points[:, 0].sin()
    R, E = ft.Sampling(mesh, range(0, 40, 3)), ft.Extension(mesh.points[::3], mesh)
    close((R @ E).dense(), torch.eye(14))
    assert mesh.mass @ (T(f) - T(E(R(f)))) ** 2 <= T.norm() ** 2 * (mesh.mass @ (f - E(R(f))) ** 2)


@pytest.mark.parametrize("neighbors", [None, 12])
def test_a_signal_moves_between_samplings(neighbors):
    coarse, fine = ft.shapes.sphere(500), ft.shapes.sphere(1300)
    close(ft.Extension(coarse, fine, neighbors=neighbors)(coarse.points.sin()), fine.points.sin(), 5e-3)


@given(st.floats(0.05, 2), st.floats(0.1, 5))
def test_sums_and_products_stay_positive_definite(width, factor):
    first, second, points = kernels.Gaussian(width), kernels.Exponential(0.5), rand(20, 3)
    for kernel in (factor * first + second, first * second):
        assert (ft.KernelTransform(kernel, points).spectrum(20)[0] > 0).all()


def test_the_multiquadric_is_indefinite():
    T = ft.KernelTransform(kernels.Multiquadric(0.5), blob(500))
    values = T.spectrum(12)[0]
    assert values[0] > 0 and (values[1:] < 0).all() and (values.abs().diff() <= 0).all()
    with pytest.raises(ValueError, match="indefinite"):
        T.power(0.5, 12)(randn(500))


def test_spectral_transforms_compose_and_invert_by_their_filters():
    mesh = blob()
    heat, commute = (ft.SpectralTransform(f, mesh) for f in (filters.Diffusion(0.1), filters.CommuteTime()))
    assert isinstance(heat @ commute, ft.SpectralTransform)
    close((heat @ commute).dense(), heat.dense() @ commute.dense())
    close(commute.pinv().dense(), ft.laplacian(mesh).stiffness.to_dense() / mesh.mass[:, None])
    close(ft.SpectralTransform(1 / filters.Diffusion(0.1), mesh).dense(), heat.pinv().dense())


def test_unlike_transforms_do_not_combine():
    with pytest.raises(ValueError, match="different domains"):
        ft.KernelTransform(kernels.Gaussian(1.0), blob()) + ft.KernelTransform(kernels.Gaussian(1.0), blob().points)
