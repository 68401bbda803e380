"""Classifies the nodes of a graph with ``ft.models.GraphNetwork``, in the setting that validates best.

A file has ``node_features``, ``node_labels``, ``edges (e, 2)``, and ``train_masks``, ``val_masks`` and ``test_masks``
of shape ``(splits, n)``. The score is the accuracy, or the area under the ROC curve for two classes. With no file it
generates a graph whose neighbours are alike, and one whose neighbours differ.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
import torch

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
    """The best validation score, the test score at that epoch, and the model."""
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
    return best, score(kept[test], task.labels[test]), model


def run(task, epochs, runs=None, say=print):
    """Chooses a setting by its validation scores, and returns its test scores and its last model."""
    splits = [place % len(task.splits) for place in range(runs or len(task.splits))]
    tried = [place % len(task.splits) for place in range(1 if len(task.labels) > LARGE else TRIED)]
    trials = {}
    for name, setting in SETTINGS.items():
        trials[name] = [train(task, setting, split, epochs) for split in tried]
        say(f"{name}: validation {np.mean([trial[0] for trial in trials[name]]):.1f}")
    chosen = max(trials, key=lambda name: sum(trial[0] for trial in trials[name]))
    say(f"chosen: {chosen}")
    results = trials[chosen][: len(splits)] + [
        train(task, SETTINGS[chosen], split, epochs) for split in splits[len(tried) :]
    ]
    return [result[1] for result in results], results[-1][2]


if __name__ == "__main__":
    options = arguments(__doc__, "classify_nodes", 400)
    if options.data is None:
        tasks = {"neighbours alike": generate(0.7), "neighbours different": generate(0.05)}
    else:
        tasks = {options.data.stem: read(options.data)}
    means, responses = [], {}
    for name, task in tasks.items():
        print(name)
        scores, model = run(task, options.steps, runs=10 if options.data and len(task.splits) == 1 else None)
        means.append(np.mean(scores))
        responses[name] = torch.ones_like if model.filter is None else model.filter.response
    axes = None
    for response in responses.values():
        axes = ft.plot.response(lambda values, own=response: own(values).reshape(values.shape), 2.0, ax=axes).axes[0]
    axes.legend([f"{name}: {mean:.1f}" for name, mean in zip(tasks, means, strict=True)])
    axes.set_ylabel("gain of the last filter")
    axes.figure.savefig(options.output)
    print(f"test score: {np.mean(means):.1f}")
