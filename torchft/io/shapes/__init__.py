"""Formats of meshes and clouds."""
