"""``python -m tests.stress.peaks`` prints each call's estimate of its memory, over the peak that it then reaches."""

import json
from unittest import mock

import torch
from torch import rand

import torchft as ft
from bench.measure import peak
from torchft import kernels, nn, partitions


def torus():
    return ft.shapes.torus(250, 200)


def gaussian(count, **options):
    return ft.KernelTransform(kernels.Gaussian(0.1), rand(count, 3), **options)


def discrete(partition, count=50_000, degree=0):
    return ft.DiscreteTransform(partition, rand(count, 3), degree)(rand(count))


FITTING = {
    "a grid's Laplacian": lambda: ft.laplacian(ft.Grid((700, 700))),
    "a graph's Laplacian": lambda: ft.laplacian(torch.tensor([[0, 1, 2], [1, 2, 10**6]])),
    "a cloud's Laplacian": lambda: ft.laplacian(ft.PointCloud(rand(20_000, 3), 60)),
    "neighbours": lambda: ft.knn(rand(30_000, 3), 100),
    "Lanczos": lambda: ft.eigenpairs(torus(), 50),
    "the multigrid": lambda: ft.eigenpairs(torus(), 24, "multigrid"),
    "a grid's eigenpairs": lambda: ft.eigenpairs(ft.Grid((300, 300)), 100),
    "dense eigenpairs": lambda: ft.eigenpairs(ft.shapes.torus(40, 25), 4, "dense"),
    "a dense transform": lambda: gaussian(2500).dense(),
    "landmarks": lambda: gaussian(2000, landmarks=800)(rand(2000)),
    "a kernel's matrix": lambda: kernels.Gaussian(0.1)(rand(3000, 3), rand(3000, 3)),
    "Shepard": lambda: discrete(partitions.Shepard(count=6), 5000),
    "Triangular": lambda: discrete(partitions.Triangular(count=20), 200_000),
    "polynomials": lambda: discrete(partitions.Triangular(count=8), 5000, degree=4),
    "Diffusion": lambda: ft.DiscreteTransform(partitions.Diffusion(100), ft.shapes.torus(100, 50))(rand(5000)),
    "a series": lambda: ft.denoise(rand(60_000), ft.Grid(60_000)),
    "short series": lambda: ft.denoise(rand(400, 64, 1), ft.Grid(64)),
    "a picture": lambda: ft.denoise_image(rand(400, 400)),
    "a shape's signals": lambda: ft.denoise(rand(30, 5000, 1), ft.shapes.torus(100, 50)),
    "SpectralConv": lambda: nn.SpectralConv(16, 16, 16)(rand(50_000, 16), torus()),
    "FuzzyConv": lambda: nn.FuzzyConv(4, 4, 800)(rand(99, 4), rand(99, 2)),
    "KernelLayer": lambda: nn.KernelLayer(rand(200, 3), 0.1)(rand(50_000, 1), torus()),
    "a torus": lambda: ft.shapes.torus(800, 600),
}


def share_foreseen(call):
    with mock.patch("torchft._checks.room_under", return_value=None) as asked:
        height, _ = peak(call)
    return max(question.args[0] for question in asked.call_args_list) / height


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print(json.dumps({name: share_foreseen(call) for name, call in FITTING.items()}, indent=1))
