"""Classifies the nodes of generated graphs with a learned filter, where neighbours are alike and where they differ."""

import torch

import torchft as ft
from examples.common import arguments

CLASSES, FEATURES, DEGREE = 3, 32, 12


def generate(alike, count=3000):
    """Edges, noisy features, labels, and which labels are known. A share ``alike`` of the edges stay within a class."""
    labels = torch.arange(count) % CLASSES
    starts = torch.randint(count, (count * DEGREE // 2,))
    turns = torch.where(torch.rand(len(starts)) < alike, 0, torch.randint(1, CLASSES, starts.shape))
    ends = CLASSES * torch.randint(count // CLASSES, starts.shape) + (labels[starts] + turns) % CLASSES
    edges = torch.stack([starts, ends])[:, starts != ends]
    centres = torch.nn.functional.normalize(torch.randn(CLASSES, FEATURES))
    features = centres[labels] + torch.randn(count, FEATURES)
    return torch.cat([edges, edges.flip(0)], 1).unique(dim=1), features, labels, torch.rand(count) < 0.2


class Filtered(torch.nn.Module):
    """Each node scores the classes from its own features, and a polynomial of the Laplacian mixes the scores."""

    def __init__(self, edges, count):
        super().__init__()
        self.graph = ft.laplacian(ft.Graph.from_edges(edges, num_nodes=count), normalized=True)
        self.scores = torch.nn.Linear(FEATURES, CLASSES)
        self.filter = ft.nn.SpectralFilter(CLASSES, "chebyshev", terms=6, scale="auto")

    def forward(self, features):
        return self.filter(self.scores(features), self.graph)


def train(network, features, labels, known, steps=100, rate=0.02, decay=5e-3):
    """Returns the share of the other nodes that it gets right."""
    optimiser = torch.optim.Adam(network.parameters(), rate, weight_decay=decay)
    for _ in range(steps):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(features)[known], labels[known]).backward()
        optimiser.step()
    with torch.no_grad():
        return float((network.eval()(features).argmax(1) == labels)[~known].float().mean())


if __name__ == "__main__":
    options = arguments(__doc__, "classify_nodes", 100)
    axes, titles = None, []
    for name, alike in (("alike", 0.7), ("different", 0.05)):
        edges, features, labels, known = generate(alike)
        network = Filtered(edges, len(labels))
        titles.append(f"neighbours {name}: {train(network, features, labels, known, options.steps):.1%}")
        figure = ft.plot.response(lambda s, layer=network.filter: layer.response(s).mean(-1), 1.0, ax=axes)
        axes = figure.axes[0]
    axes.legend(titles)
    axes.set_xlabel("eigenvalue, over the greatest")
    figure.savefig(options.output)
    print(*titles, sep="\n")
