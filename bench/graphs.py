"""Learning on public graphs. These need the ``graphs`` folder in ``TORCHFT_DATA``."""

import itertools

import numpy as np
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.nn import ChebConv
from torch_geometric.utils import to_undirected

import torchft as ft
from bench import data
from bench.measure import Figure, Race, figures, race, timed
from examples import classify_nodes

FLOORS = {"low": 0.00025, "band": 0.0156, "comb": 0.287}  # that any polynomial of degree 10 allows, rounded
LEAST = {"cora": 83, "citeseer": 72, "chameleon_filtered": 42, "actor": None, "texas": None, "minesweeper": 94}


@figures
def grid_filters():
    """The task of He, Wei, Huang and Xu (2021): a filter for each of 50 images, as the channels of one layer."""
    if not (path := data.public("graphs/grid_filters.npz")):
        return
    task = {name: torch.as_tensor(values) for name, values in np.load(path).items()}
    x, mask = task["x"], task["mask"]
    graph = ft.laplacian(task["edges"].mT, normalized="sym")
    for name, floor in FLOORS.items():

        def error(layer, y=task[name]):
            return (layer(x, graph) - y)[mask].square().sum(0).mean()

        least = error(ft.nn.SpectralFilter(50, "chebyshev", terms=11, scale=2.0).fit(x, task[name], graph, mask)).item()
        yield Figure(f"{name}, degree 10, `fit`: squared error", least, most=1.02 * floor)

        layer = ft.nn.SpectralFilter(50, "jacobi", terms=11, scale=2.0)
        optimiser = torch.optim.Adam(layer.parameters(), 0.05, betas=(0.9, 0.9))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 500)
        for _ in range(500):
            optimiser.zero_grad()
            error(layer).backward()
            optimiser.step()
            schedule.step()
        yield Figure(f"{name}, degree 10, 500 steps of Adam: error over that", error(layer).item() / least, most=1.1)
    longer = ft.nn.SpectralFilter(50, "chebyshev", terms=41, scale=2.0).fit(x, task["comb"], graph, mask)
    yield Figure("comb, degree 40, `fit`: squared error", error(longer).item(), most=0.01)


@figures
def nodes():
    """The example's test score, over ten seeds or splits.

    The plain MLP takes the best of three decays by validation.
    """
    for name, least in LEAST.items():
        if not (path := data.public(f"graphs/{name}.npz")):
            return
        torch.manual_seed(0)
        task = classify_nodes.read(path)
        score = np.mean(classify_nodes.run(task, 400, 10, say=lambda _: None)[0])
        if least is None:
            settings = [classify_nodes.Setting({"terms": 0}, 0.01, decay) for decay in (5e-4, 5e-3, 5e-2)]
            runs = [[classify_nodes.train(task, own, split, 400) for split in range(10)] for own in settings]
            least = max(np.mean(runs, 1).tolist())[1]
            yield Figure(f"{name}, an MLP: test score, %", least)
        yield Figure(f"{name}, ours: test score, %", score, least=least)


def step_race(title, graphs, channels, device, least, widths=(64, 64), terms=4):
    """Forward and backward of layers of those widths. The peer has our weights."""
    sizes = list(itertools.pairwise((channels, *widths)))
    ours = torch.nn.ModuleList(ft.nn.SpectralConv(*size, terms) for size in sizes)
    theirs = torch.nn.ModuleList(ChebConv(*size, terms) for size in sizes)
    for own, other in zip(ours, theirs, strict=True):
        own.weight.data = torch.stack([part.weight.data.mT for part in other.lins], 1)

    def stepper(layers, where):
        layers.to(where)
        batches = itertools.cycle([graph.clone().to(where) for graph in graphs])

        def step():
            graph = next(batches)
            edges = graph.edge_index.clone() if len(graphs) > 1 else graph.edge_index
            x = layers[0](graph.x, edges)
            for layer in layers[1:]:
                x = layer(x.relu(), edges)
            x.square().sum().backward()

        return step

    return Race(title, stepper(ours, device), {"PyG's ChebConv": stepper(theirs, device)}, None, least)


def public_or_random(name, nodes, edges, channels):
    if path := data.public(f"graphs/{name}.npz"):
        task = classify_nodes.read(path)
        return Data(task.features, to_undirected(task.graph.listed_edges()[0].long()))
    return Data(torch.rand(nodes, channels), to_undirected(torch.randint(nodes, (2, edges))))


@race
def conv_cora(device, scale):
    return step_race(
        "A step of two SpectralConv on Cora", [public_or_random("cora", 2708, 5278, 1433)], 1433, device, 3
    )


@race
def conv_minesweeper(device, scale):
    return step_race(
        "A step of two SpectralConv on minesweeper", [public_or_random("minesweeper", 10_000, 39_402, 7)], 7, device, 3
    )


@race
def conv_batches(device, scale):
    def small(size):
        return Data(torch.randn(size, 64), to_undirected(torch.randint(size, (2, 2 * size))))

    batches = [Batch.from_data_list([small(size) for size in torch.randint(10, 38, (128,)).tolist()]) for _ in range(4)]
    return step_race("A step of two SpectralConv on a new batch of 128 small graphs", batches, 64, device, 1.2)


def molecules():
    """NCI1's, with each atom's kind as its features; or else trees of about their size."""
    if not (path := data.public("graphs/nci1.npz")):
        for size in torch.randint(15, 45, (512,)).tolist():
            parents = (torch.rand(size - 1) * torch.arange(1, size)).long()
            yield Data(torch.rand(size, 37), to_undirected(torch.stack([parents, torch.arange(1, size)])))
        return
    file = np.load(path)
    atoms = torch.eye(37)[file["node_labels"].astype(int)].tensor_split(file["v_offsets"][1:-1].tolist())
    bonds = torch.from_numpy(file["edges"]).long().tensor_split(file["e_offsets"][1:-1].tolist())
    for place in torch.randperm(len(atoms))[:512].tolist():
        yield Data(atoms[place], to_undirected(bonds[place].mT))


def batches_of_molecules():
    graphs = list(molecules())
    return [Batch.from_data_list(graphs[first : first + 128]) for first in range(0, len(graphs), 128)]


@race
def conv_molecules(device, scale):
    title = "A step of two SpectralConv on a new batch of 128 of NCI1's molecules"
    return step_race(title, batches_of_molecules(), 37, device, 1.2)


@race
def conv_narrow(device, scale):
    title = "A step of one SpectralConv of two terms and 16 channels on those molecules"
    return step_race(title, batches_of_molecules(), 37, device, None, (16,), 2)


@figures
def filter_kinds():
    grid, x = ft.Grid((100, 100)), torch.randn(100, 100, 1)

    def seconds(kind):
        layer = ft.nn.SpectralFilter(1, kind, scale="auto")
        optimiser = torch.optim.Adam(layer.parameters(), 0.001)

        def step():
            optimiser.zero_grad()
            (layer(x, grid) - x.roll(1, 0)).square().mean().backward()
            optimiser.step()

        return timed(step, 1)[0]

    plain = seconds("chebyshev")
    yield Figure("a step of the Chebyshev kind on 100²: ms", 1e3 * plain)
    for kind in ("rational", "spline", "network"):
        yield Figure(f"a step of the {kind} kind: times that", seconds(kind) / plain, most=4)
