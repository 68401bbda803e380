"""Denoising methods. Each is a module that is called as ``method(y, sigma, domain)``, or given to ``ft.denoise``."""

from torchft.denoisers.base import Method
from torchft.denoisers.bm3d import BM3D
from torchft.denoisers.lowrank import LowRank
from torchft.denoisers.nlm import NonLocalMeans
from torchft.denoisers.risk import sure
from torchft.denoisers.tikhonov import Tikhonov
from torchft.denoisers.tv import TotalVariation
from torchft.denoisers.wavelets import Wavelets

__all__ = ["BM3D", "LowRank", "Method", "NonLocalMeans", "Tikhonov", "TotalVariation", "Wavelets", "sure"]
