"""Denoising and inpainting.

The automatic method has three steps, which ``automatic`` runs: ``noise`` models the noise, each of the ``methods``
offers estimates with their risk, and the ``selector`` blends them. ``layouts`` tell these steps how the samples lie.
``classic`` holds the methods that are asked for by name, and ``shapes`` denoises the points themselves.
"""
