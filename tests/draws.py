"""A card has a generator of its own. With the host's in its place, a seeded test sees the same data on both."""

import torch
from torch.nn import init
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

MAKERS = (torch.rand, torch.randn, torch.randint, torch.randperm, torch.rand_like, torch.randn_like)
FILLERS = (torch.Tensor.uniform_, torch.Tensor.normal_, init.uniform_, init.normal_, init.kaiming_uniform_)


class HostDraws(TorchFunctionMode):
    """Overwrites each draw from a device's global generator by the same draw from the host's."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        out = func(*args, **kwargs)
        if func in MAKERS + FILLERS and not out.is_cpu and kwargs.get("generator") is None:
            args, kwargs = tree_map_only(torch.Tensor, lambda x: x.detach().cpu(), (args, kwargs))
            place = {"device": "cpu"} if func in MAKERS else {}
            out.data.copy_(func(*args, **kwargs | place).detach())
        return out
