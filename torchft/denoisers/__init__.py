"""Denoising methods. Each is a module that is called as ``method(y, sigma, domain)``, or given to ``ft.denoise``."""

from torchft.denoisers.base import Method
from torchft.denoisers.combine.blend import Blend
from torchft.denoisers.methods.bm3d import BM3D
from torchft.denoisers.methods.lowrank import LowRank
from torchft.denoisers.methods.nlm import NonLocalMeans
from torchft.denoisers.methods.tikhonov import Tikhonov
from torchft.denoisers.methods.tv import TotalVariation
from torchft.denoisers.methods.wavelets import Wavelets
from torchft.denoisers.risk import sure

__all__ = ["BM3D", "Blend", "LowRank", "Method", "NonLocalMeans", "Tikhonov", "TotalVariation", "Wavelets", "sure"]
