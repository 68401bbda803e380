"""Classifies the nodes of a graph with ``ft.models.GraphNetwork``, in the setting that validates best.

A file has ``node_features``, ``node_labels``, ``edges (e, 2)``, and ``train_masks``, ``val_masks`` and ``test_masks``
of shape ``(splits, n)``. The score is the accuracy, or the area under the ROC curve for two classes. With no file it
generates a graph whose neighbours are alike, and one whose neighbours differ.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from matplotlib.figure import Figure

import torchft as ft
from examples.common import arguments

CLASSES, FEATURES, DEGREE = 3, 32, 12
TRIED = 5  # splits on which the settings compete, if the graph is small
LARGE = 5000  # nodes
PATIENCE = 80  # epochs without a better validation score


class Setting(NamedTuple):
    model: dict
    rate: float
    decay: float


SETTINGS = {
    "PageRank": Setting({"width": 128, "dropout": 0.7}, 0.01, 0.02),
    "PageRank, with more decay": Setting({}, 0.01, 0.05),
    "PageRank that seldom restarts": Setting({"restart": 0.02}, 0.01, 0.005),
    "a filter from the identity": Setting({"restart": 1.0}, 0.01, 0.005),
    "no graph": Setting({"terms": 0}, 0.01, 0.005),
    "shallow blocks": Setting({"depth": 2, "width": 128, "terms": 0, "dropout": 0.8}, 0.01, 0.001),
    "deep blocks": Setting({"depth": 10, "width": 32, "terms": 0, "dropout": 0.2}, 0.01, 0.0),
}


class Task(NamedTuple):
    graph: ft.Graph
    features: torch.Tensor
    labels: torch.Tensor
    splits: torch.Tensor  # (splits, 3, n): the nodes to train on, to validate on and to test on


def read(path):
    with np.load(path) as file:
        features, labels = torch.tensor(file["node_features"]).float(), torch.tensor(file["node_labels"]).long()
        masks = [np.atleast_2d(file[f"{part}_masks"]) for part in ("train", "val", "test")]
        graph = ft.Graph.from_edges(file["edges"].astype(np.int64).T, num_nodes=len(labels))
    return Task(graph, features, labels, torch.tensor(np.stack(masks, 1)).bool())


def generate(alike, count=1500):
    """A share ``alike`` of the edges stay within a class."""
    labels = torch.arange(count) % CLASSES
    starts = torch.randint(count, (count * DEGREE // 2,))
    turns = torch.where(torch.rand(len(starts)) < alike, 0, torch.randint(1, CLASSES, starts.shape))
    ends = CLASSES * torch.randint(count // CLASSES, starts.shape) + (labels[starts] + turns) % CLASSES
    centres = torch.nn.functional.normalize(torch.randn(CLASSES, FEATURES))
    parts = torch.bucketize(torch.rand(count), torch.tensor([0.3, 0.5])) == torch.arange(3)[:, None]
    graph = ft.Graph.from_edges(torch.stack([starts, ends]), num_nodes=count)
    return Task(graph, centres[labels] + torch.randn(count, FEATURES), labels, parts[None])


def prepared(features):
    """Bags of words become sparse, and other features get unit variance."""
    if (features != 0).float().mean() > 0.1:
        return (features - features.mean(0)) / features.std(0).clamp(min=1e-6)
    return features.to_sparse()


def score(scores, labels):
    if scores.shape[1] > 2:
        return 100 * float((scores.argmax(1) == labels).float().mean())
    odds = (scores[:, 1] - scores[:, 0]).numpy()
    positive, negative = odds[labels == 1], odds[labels == 0]
    return (
        100
        * scipy.stats.mannwhitneyu(positive, negative, method="asymptotic").statistic
        / positive.size
        / negative.size
    )


def train(task, setting, split, epochs):
    """The best validation score, and the test score at that epoch."""
    known, validation, test = task.splits[split]
    features = prepared(task.features)
    model = ft.models.GraphNetwork(features.shape[1], int(task.labels.max()) + 1, **setting.model)
    optimiser = torch.optim.Adam(model.parameters(), setting.rate, weight_decay=setting.decay, fused=True)
    best, best_epoch, kept = -1, 0, None
    for epoch in range(epochs):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model.train()(features, task.graph)[known], task.labels[known]).backward()
        optimiser.step()
        if len(task.labels) > LARGE and epoch % 5 < 4:
            continue
        with torch.no_grad():
            scores = model.eval()(features, task.graph)
        if (found := score(scores[validation], task.labels[validation])) >= best:
            best, best_epoch, kept = found, epoch, scores
        if epoch > best_epoch + PATIENCE:
            break
    return best, score(kept[test], task.labels[test])


def run(task, epochs, runs=None, say=print):
    """Chooses a setting by validation. Returns its test scores, and the mean validation score of each setting."""
    splits = [place % len(task.splits) for place in range(runs or len(task.splits))]
    tried = [place % len(task.splits) for place in range(1 if len(task.labels) > LARGE else TRIED)]
    trials, validation = {}, {}
    for name, setting in SETTINGS.items():
        trials[name] = [train(task, setting, split, epochs) for split in tried]
        validation[name] = np.mean([found for found, _ in trials[name]])
        say(f"{name}: validation {validation[name]:.1f}")
    chosen = max(validation, key=validation.get)
    say(f"chosen: {chosen}")
    others = [train(task, SETTINGS[chosen], split, epochs) for split in splits[len(tried) :]]
    return [test for _, test in trials[chosen][: len(splits)] + others], validation


if __name__ == "__main__":
    options = arguments(__doc__, "classify_nodes", 400)
    if options.data is None:
        tasks = {"neighbours alike": generate(0.7), "neighbours different": generate(0.05)}
    else:
        tasks = {options.data.stem: read(options.data)}
    figure, means = Figure((3 + 4 * len(tasks), 3), layout="constrained"), []
    panels = figure.subplots(1, len(tasks), sharey=True, squeeze=False)[0]
    for axes, (name, task) in zip(panels, tasks.items(), strict=True):
        print(name)
        scores, validation = run(task, options.steps, runs=10 if options.data and len(task.splits) == 1 else None)
        means.append(np.mean(scores))
        axes.bar_label(axes.barh(list(validation), list(validation.values())), fmt="%.1f", padding=-28, color="white")
        axes.set_title(f"{name}: test score {means[-1]:.1f}", parse_math=False)
        axes.set_xlabel("validation score")
    figure.savefig(options.output)
    print(f"test score: {np.mean(means):.1f}")
