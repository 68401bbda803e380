"""Whole networks, built from the layers of ``ft.nn``."""

from torchft.models.graph_network import GraphNetwork

__all__ = ["GraphNetwork"]
