"""What cannot fit is refused before any memory is taken, with the argument and the size."""

import contextlib
import json
import os
import re
import sys

import pytest
import torch
from torch import rand

import torchft as ft
from tests.helpers import python
from tests.stress.peaks import discrete, gaussian, torus
from torchft import kernels, models, nn, partitions
from torchft._runtime import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap")


@contextlib.contextmanager
def capped(room):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (memory._amounts("/proc/self/status")["VmSize"] + room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


HUGE = ft.Grid((10**5, 10**5))
TOO_LARGE = [
    ("k=50000 eigenpairs", lambda: ft.eigenpairs(torus(), 50_000)),
    ("k=9000 eigenpairs", lambda: nn.SpectralFilter(1, k=9000)(rand(50_000, 1), torus())),
    ("k=3000 eigenpairs", lambda: ft.eigenpairs(rand(99, 3000, 3), 3000)),
    ("k=1500 pairs", lambda: ft.eigenpairs(torus(), 1500, "multigrid")),
    ("method='dense'", lambda: ft.eigenpairs(torus(), 4, "dense")),
    ("k or rank = 3001", lambda: gaussian(50_000, tol=1e-3).spectrum(3000)),
    ("Laplacian of a Grid of shape (100000, 100000)", lambda: ft.laplacian(HUGE)),
    ("points of a Grid", lambda: ft.resample(rand(99), rand(99, 2), HUGE)),
    ("mass of a Grid", lambda: HUGE.mass),
    ("Grid(100000 × 100000", lambda: ft.hierarchy(HUGE)),
    (
        "result on (100000, 100000)",
        lambda: ft.DiscreteTransform(partitions.Triangular(count=8), HUGE).inverse(rand(8, 8)),
    ),
    ("result on (1000000,)", lambda: gaussian(9, target=rand(10**6, 3))(rand(9, 10**4))),
    ("greatest node id", lambda: ft.laplacian(torch.tensor([[0, 1, 2], [1, 2, 10**9]]))),
    ("k=9000 neighbours", lambda: ft.knn(rand(50_000, 3), 9000)),
    ("with k=9000", lambda: ft.laplacian(ft.PointCloud(rand(50_000, 3), 9000))),
    ("with k=9000", lambda: ft.laplacian(ft.PointCloud(rand(50_000, 3), 9000), weights="heat", t=0.1)),
    ("dense 30000 × 30000", lambda: gaussian(30_000).dense()),
    ("dense 20000 × 20000", lambda: ft.Extension(rand(20_000, 3), rand(9, 3))(rand(20_000))),
    ("neighbors=5000", lambda: ft.Extension(rand(20_000, 3), rand(50_000, 3), neighbors=5000)(rand(20_000))),
    ("x of shape (50000, 3)", lambda: kernels.Gaussian(0.1)(rand(50_000, 3), rand(50_000, 3))),
    ("20,000 landmarks", lambda: gaussian(50_000, landmarks=20_000)(rand(50_000))),
    ("rank", lambda: ft.denoise(rand(50_000), torus(), rank=9000)),
    ("probes=1000000", lambda: gaussian(4000).norm(probes=10**6)),
    ("probes=1000000", lambda: gaussian(4000).logdet(1.0, probes=10**6)),
    ("50,000 seeds", lambda: gaussian(50_000).membership(torch.arange(50_000))),
    ("terms=1000000000", lambda: ft.SpectralTransform(torch.cos, ft.shapes.sphere(99), terms=10**9)(rand(99))),
    ("Shepard partition of (20, 20, 20)", lambda: discrete(partitions.Shepard(count=20))),
    ("partition of (600, 600, 600)", lambda: discrete(partitions.Triangular(count=600))),
    ("degree=20", lambda: discrete(partitions.Triangular(count=8), degree=20)),
    ("count=9000", lambda: ft.DiscreteTransform(partitions.Diffusion(9000), torus())(rand(50_000))),
    ("nodes=(100000, 100000)", lambda: nn.FuzzyConv(1, 1, 10**5)(rand(99, 1), rand(99, 2))),
    ("nodes=(100000, 100000)", lambda: nn.FuzzyConv(1, 1, 10**5, mixer="fourier")),
    ("50,000 nodes", lambda: nn.KernelLayer(rand(50_000, 3), 0.1)(rand(50_000, 1), torus())),
    ("terms=10000", lambda: nn.SpectralConv(8, 8, 10**4)(rand(50_000, 8), torus())),
    ("1,000,000 times", lambda: nn.HeatKernelSignature(10**6, k=2)(ft.Grid(50_000))),
    ("degree=300", lambda: nn.FTransform2d(4, degree=300)(rand(1, 1, 64, 64))),
    ("output_size", lambda: nn.InverseFTransform2d(10**4)(rand(1, 1, 64, 64))),
    ("channels=100000", lambda: nn.ShapeBlock(10**5)),
    ("width=100000", lambda: models.ShapeNetwork(3, 3, width=10**5)),
    ("width=100000", lambda: models.GraphNetwork(3, 3, width=10**5, depth=2)),
    ("100000 × 100000 channels", lambda: models.FuzzyOperator(1, 1, width=10**5)),
    ("around=100000", lambda: ft.shapes.torus(10**5, 10**5)),
    ("count=1000000000", lambda: ft.shapes.sphere(10**9)),
    ("signal of 10,000,000 values", lambda: ft.denoise(rand(10**7), ft.Grid(10**7))),
]


@pytest.mark.parametrize(("words", "call"), TOO_LARGE, ids=[words for words, _ in TOO_LARGE])
def test_what_cannot_fit_is_refused(words, call):
    with capped(2 * 10**9), pytest.raises(ValueError, match=re.escape(words) + r".* at least [\d,.]+ GB of memory"):
        call()


def test_what_fits_runs_under_the_same_cap():
    with capped(2 * 10**9):
        assert ft.laplacian(ft.Grid((1500, 1500))).mass.shape == (1500**2,)
        assert ft.DiscreteTransform(partitions.Triangular(count=8), HUGE).node_shape() == (8, 8)
        assert nn.ShapeBlock(10**5, device="meta").filter.channels == 10**5


@pytest.mark.skipif(not os.access("/proc/self/clear_refs", os.W_OK), reason="the peak cannot be measured here")
def test_the_estimates_lie_under_the_true_peaks_and_not_far():
    """In a new process, where no earlier test's memory is freed meanwhile. Linux's counts may lag by some pages."""
    shares = json.loads(python("-m", "tests.stress.peaks", check=True).stdout)
    assert {name: share for name, share in shares.items() if not 0.1 < share < 1.1} == {}


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("TORCHFT_MEMORY_GB", "0.07")
    with pytest.raises(
        ValueError, match=r"at least 0\.092 GB of memory, and this process can get no more than 0\.07 GB"
    ):
        ft.laplacian(ft.Grid((1000, 1000)))
    monkeypatch.setenv("TORCHFT_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="TORCHFT_MEMORY_GB must be a number"):
        ft.laplacian(ft.Grid((1000, 1000)))


@pytest.mark.parametrize(
    ("line", "limit"), [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/memory.limit_in_bytes")]
)
def test_a_container_has_its_own_limit(tmp_path, monkeypatch, line, limit):
    (tmp_path / limit).parent.mkdir()
    (tmp_path / limit).write_text("3000000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    files = {"/proc/self/cgroup": ["2:pids:/", line], "/proc/meminfo": ["MemTotal: 9000000 kB", "SwapTotal: 1000 kB"]}
    files["/proc/self/status"] = ["Name: python", "RssAnon: 3000 kB"]
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_lines", lambda path, read=memory._lines: files.get(path) or read(path))
    monkeypatch.setattr(memory, "_left_under_ulimit", lambda _: [])
    assert memory.memory_left() == 3_000_000_000 + 1024 * (1000 - 3000)
