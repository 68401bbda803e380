"""Clouds beside their meshes, on FAUST's people (Bogo et al., 2014; remeshed by Ren et al., 2018).

The first 80 shapes train. The network's settings were chosen with the last ten of those held out.
"""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures
from bench.operators import BUDGET, trained
from examples.shape_network import of_one_size

TRAINING, REGIONS = 80, 64


def people():
    """The meshes, of area 3, and for each the vertices that match those of the others. Empty without the data."""
    meshes, matches = [], []
    for path in filter(None, [data.public(f"learning/faust_r_{part}.npz") for part in ("00_49", "50_99")]):
        with np.load(path) as file:
            parts = [np.split(file[name], file[f"{name[0]}_offsets"][1:-1]) for name in ("vertices", "faces")]
            meshes += [of_one_size(torch.tensor(own), faces.astype(int)) for own, faces in zip(*parts, strict=True)]
            matches += list(file["corres"].astype(int))
    return meshes, matches


def edge_lengths(mesh):
    ends = np.unique(np.sort(mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).numpy(), 1), axis=0).T
    lengths = (mesh.points[ends[0]] - mesh.points[ends[1]]).norm(dim=1).numpy()
    return scipy.sparse.csr_array((lengths, tuple(ends)), shape=(len(mesh),) * 2)


def nearest_of(graph, sources):
    """For each vertex, its distance from those along the edges, and which is the nearest."""
    found = scipy.sparse.csgraph.dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
    return found[0], found[2]


def regions(meshes, matches):
    """The geodesic cells of the farthest points of the first shape, carried to the others."""
    graph, seeds = edge_lengths(meshes[0]), [0]
    while len(seeds) < REGIONS:
        seeds.append(nearest_of(graph, seeds)[0].argmax())
    of_matches = np.unique(nearest_of(graph, seeds)[1], return_inverse=True)[1][matches[0]]
    for mesh, own in zip(meshes, matches, strict=True):
        labels = np.zeros(len(mesh), int)
        labels[own] = of_matches
        yield torch.from_numpy(labels[nearest_of(edge_lengths(mesh), np.unique(own))[1]])


def frame_normals(domain):
    return torch.linalg.cross(*ft.nn.tangent_gradient(domain.points, domain))


def turned(points):
    """About the vertical, at random."""
    angle = math.tau * float(torch.rand(()))
    cosine, sine = math.cos(angle), math.sin(angle)
    return points @ torch.tensor([[cosine, 0, sine], [0, 1, 0], [-sine, 0, cosine]])


@figures
def cloud_frames():
    if meshes := people()[0]:
        pairs = [(ft.PointCloud(mesh.points), mesh) for mesh in meshes]
        areas = [100 * abs(cloud.mass.sum() / mesh.mass.sum() - 1).item() for cloud, mesh in pairs]
        cosines = [(frame_normals(cloud) * frame_normals(mesh)).sum(1) for cloud, mesh in pairs]
        mirrored = [100 * (own < 0).float().mean().item() for own in cosines]
        yield Figure("FAUST's vertices as a cloud: error of the area, %, worst shape", max(areas), most=5)
        yield Figure("Their mirrored frames: %, mean", np.mean(mirrored))
        yield Figure("Their mirrored frames: %, worst shape", max(mirrored), most=5)


def trained_on(items, seconds):
    network = ft.models.ShapeNetwork(3, REGIONS, per_point=True, width=32)

    def loss():
        mesh, labels = items[torch.randint(len(items), ())]
        return torch.nn.functional.cross_entropy(network(turned(mesh.points), mesh), labels)

    return trained(network, loss, seconds, 0.02, 0.01)


def accuracy(network, items):
    return 100 * np.mean([(network(own.points, own).argmax(1) == labels).float().mean() for own, labels in items])


@figures
def cloud_regions():
    meshes, matches = people()
    if meshes:
        items = list(zip(map(ft.nn.precompute, meshes), regions(meshes, matches), strict=True))
        clouds = [(ft.PointCloud(mesh.points), labels) for mesh, labels in items[TRAINING:]]
        scores = []
        for seed in range(3):
            torch.manual_seed(seed)
            network = trained_on(items[:TRAINING], 100)
            scores.append([accuracy(network, own) for own in (items[TRAINING:], clouds)])
        on_meshes, on_clouds = np.mean(scores, 0)
        yield Figure(
            f"{REGIONS} regions after {100 * BUDGET:.0f} s on meshes, on the test meshes: accuracy, %", on_meshes
        )
        yield Figure("The same weights on their clouds: points lost", on_meshes - on_clouds, most=10)
