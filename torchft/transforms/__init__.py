"""The ``Transform`` algebra, and its kernel, spectral, discrete and low-rank forms."""

from torchft.transforms import base as base  # first, since it and its subclasses' modules import each other
