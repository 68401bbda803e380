"""The ``Transform`` algebra, and its kernel, spectral, discrete and low-rank forms.

``operator`` is the inner interface. ``algebra``, ``lowrank`` and ``interpolation`` make operators from operators.
``base`` gives all of these the public methods of a ``Transform``, and the other modules hold its kinds.
"""
