"""Whole networks, built from the layers of ``ft.nn``."""

from torchft.models.fuzzy_operator import FuzzyOperator
from torchft.models.graph_network import GraphNetwork
from torchft.models.shape_network import ShapeNetwork

__all__ = ["FuzzyOperator", "GraphNetwork", "ShapeNetwork"]
