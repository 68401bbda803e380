"""How samples lie: in a series, on a lattice, or on any graph. Signals are rows ``(r, n)``."""
