"""The ``Transform`` algebra, and its kernel, spectral, discrete and low-rank forms.

``operator`` is the inner interface, and ``base`` adds the public methods. Those return the kinds in ``algebra``,
``interpolation`` and ``lowrank``, which it finds here when they are called. The other modules hold the public kinds.
"""

from torchft.transforms import algebra, interpolation, lowrank

__all__ = ["algebra", "interpolation", "lowrank"]
