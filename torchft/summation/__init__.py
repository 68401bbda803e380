"""Sums of a radial kernel over many points, in less than quadratic time.

The profile ``φ`` is split as ``φ_a + (φ − φ_a)``, where ``φ_a`` equals ``φ`` beyond a radius ``a`` and is a polynomial
in ``r²`` within it. The smooth part is summed on a grid: B-splines spread the values to its nodes, the nodes are
convolved, and the splines read the result back. The rest vanishes beyond ``a``, and is summed over the near pairs. A
smooth kernel needs no rest, and a narrow one no grid. Within dense clusters the rest is split again, on finer grids.

``profiles`` holds the split, ``accuracy`` predicts its error from a sample of the distances, ``planning`` picks the
cheapest ``terms`` that are accurate enough, and ``sums`` keeps the plans. ``lattice`` convolves on a ``Grid``.
"""
