"""Solves, eigenpairs and approximation. Knows no geometry. Internal."""
