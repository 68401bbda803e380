"""Formats of pictures and stacks of them."""
