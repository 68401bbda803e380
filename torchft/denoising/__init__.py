"""Finished tasks: denoising and inpainting."""
