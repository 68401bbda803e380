"""Denoising the points of a mesh or a cloud."""
