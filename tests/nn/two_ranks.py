"""Run on two ranks by test_toolchain.py."""

import copy
import gc

import torch
import torch.distributed as dist
import torch.distributed.nn  # imported later, its default arguments would keep the group alive

import torchft as ft
from tests.helpers import blob, close, rand, randn


def check_a_sharded_transform():
    x, points, sigma = inputs = [part.requires_grad_() for part in (randn(2, 41, 3), rand(41, 3), rand(()) + 0.3)]
    kinds = ft.KernelTransform, ft.nn.ShardedKernelTransform
    for make in (ft.kernels.Gaussian, ft.kernels.Sigmoid):
        one, shared = (kind(make(sigma), ft.PointCloud(points))(x) for kind in kinds)
        close(shared, one)
        for pair in zip(*(torch.autograd.grad(out.square().sum(), inputs) for out in (shared, one)), strict=True):
            close(*pair)


def check_training():
    items, alone = [(randn(count, 4), blob(count)) for count in (20, 30)], ft.nn.ShapeBlock(4, k=8).double()
    together = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    for model, own in ((alone, items), (together, [items[dist.get_rank()]])):
        optimiser = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(3):
            optimiser.zero_grad()
            (sum(model(*item).square().mean() for item in own) / len(own)).backward()
            optimiser.step()
    for pair in zip(together.parameters(), alone.parameters(), strict=True):
        close(*pair)


dist.init_process_group("gloo")
torch.manual_seed(0)
check_a_sharded_transform()
check_training()
print("agrees")
# Gloo's threads end only with the last reference to the group. One that outlives Python can abort the process.
gc.collect()
dist.destroy_process_group()
