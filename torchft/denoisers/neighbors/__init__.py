"""Which samples lie beside which: in a series, on a grid, or on any graph. This package imports no method."""
