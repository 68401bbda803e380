"""Denoising on instruments other than cameras, beside each one's usual tool. These need ``noise/instruments``.

A reference that is itself noisy has its variance taken off both errors. A tool with settings is tuned on the reference.
"""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from skimage.transform import iradon

import torchft as ft
from bench import specialists
from bench.measure import Figure
from bench.real_noise import folder, needs_real_noise


@dataclass
class Case:
    """``tool()`` yields the usual tool's results. ``halves`` are two measurements that share ``noisy``'s dose."""

    noisy: np.ndarray
    reference: np.ndarray
    domain: object
    tool: Callable
    variance: np.ndarray | float = 0.0  # of the reference
    weights: np.ndarray | float = 1.0  # of the squared errors
    halves: tuple | None = None

    def error(self, estimate):
        return np.mean(self.weights * (np.square(np.asarray(estimate, float) - self.reference) - self.variance))

    def gain(self, estimate, over=None):
        return float(10 * np.log10(self.error(self.noisy if over is None else over) / self.error(estimate)))


def arrays(name):
    return np.load(folder() / "instruments" / f"{name}.npz")


def thinned(counts, share, random):
    """A share of the counts; the rest as a reference for them; and its variance."""
    kept = random.binomial(counts, share)
    return np.float32(kept), (counts - kept) * share / (1 - share), counts * share**2 / (1 - share)


def diffraction(random, step=1):
    noisy, reference, variance = thinned(arrays("diffraction")["counts"][::step], 0.1, random)

    def savitzky_golay():
        settings = itertools.product((5, 7, 9, 13, 17, 25), (2, 4))
        return (scipy.signal.savgol_filter(noisy, window, order) for window, order in settings)

    return Case(noisy, reference, ft.Grid(len(noisy)), savitzky_golay, variance)


def coarse_diffraction(random):
    return diffraction(random, 4)


def ct(random, dose=1000):
    scan = arrays("ct_tooth")

    def reconstructed(counts, dose):
        return np.float32(iradon(-np.log(counts.clip(1) / dose).T, scan["theta"]))

    first, second = random.poisson(dose / 2 * scan["transmission"], (2, *scan["transmission"].shape))
    noisy, clean = reconstructed(first + second, dose), scan["full"]

    def bm3d():
        unit = np.ptp(clean)
        return (unit * specialists.bm3d(noisy / unit, factor * np.std(noisy - clean) / unit) for factor in (1.4, 2))

    halves = reconstructed(first, dose / 2), reconstructed(second, dose / 2)
    return Case(noisy, clean, ft.Grid(noisy.shape), bm3d, halves=halves)


def speech(random):
    noisy, clean = (arrays("speech")[name][:64_000] for name in ("noisy", "clean"))

    def wiener():
        """With the noise's power from the quietest fifth of the frames."""
        spectra = scipy.signal.stft(noisy, nperseg=512)[2]
        powers = abs(spectra) ** 2
        noise = powers[:, powers.sum(0).argsort()[: powers.shape[1] // 5]].mean(1, keepdims=True)
        local = scipy.ndimage.uniform_filter(powers, 3)
        yield scipy.signal.istft(spectra * (1 - noise / local).clip(0.1), nperseg=512)[1][: len(noisy)]

    return Case(noisy, clean, ft.Grid(len(noisy)), wiener)


def eeg(random):
    trials = np.float32(arrays("eeg")["trials"])
    trials = trials - trials.mean(1, keepdims=True)
    is_used = np.arange(len(trials)) % 10 == random.integers(10)
    used, others = trials[is_used], trials[~is_used]
    noisy = used.mean(0)

    def low_pass():
        return (scipy.ndimage.gaussian_filter1d(noisy, width, axis=0) for width in (1, 1.5, 2, 3, 4, 6, 8))

    halves = used[::2].mean(0), used[1::2].mean(0)
    variance = others.var(0, ddof=1) / len(others)
    return Case(noisy, others.mean(0), ft.Grid(len(noisy)), low_pass, variance, halves=halves)


def fmri(random):
    first, second = (np.float32(arrays("fmri_repeats")[name][28:100, :, 6:18]) for name in ("first", "second"))
    is_inside = (first > 0) & (second > 0)
    variance = np.mean(np.square(first - second)[is_inside]) / 2

    def bm4d():
        import bm4d

        return (bm4d.bm4d(first, factor * variance**0.5) for factor in (0.35, 0.5))

    return Case(first, second, ft.Grid(first.shape), bm4d, variance, is_inside)


def cut_at_the_noise(table):
    """MP-PCA (Veraart et al., 2016) of ``table (samples, channels)``."""
    mean = table.mean(0)
    left, values, right = np.linalg.svd(table - mean, full_matrices=False)
    powers, count = values**2 / max(table.shape), len(values)
    for rank in range(count):
        if powers[rank] - powers[-1] < 4 * np.sqrt((count - rank) / max(table.shape)) * powers[rank:].mean():
            break
    return mean + left[:, :rank] * values[:rank] @ right[:rank]


def dmri(random):
    clean = arrays("dmri")["slice14"]
    noisy = np.float32(np.hypot(clean + 0.03 * random.normal(size=clean.shape), 0.03 * random.normal(size=clean.shape)))

    def mp_pca():
        total, count = np.zeros(noisy.shape), np.zeros(noisy.shape)
        for row, column in itertools.product(range(0, 92), repeat=2):
            window = np.s_[row : row + 5, column : column + 5]
            total[window] += cut_at_the_noise(noisy[window].reshape(25, -1)).reshape(5, 5, -1)
            count[window] += 1
        yield total / count

    return Case(noisy, clean, ft.Grid(clean.shape[:2]), mp_pca, weights=clean[..., :1] > 0)


def hyperspectral(random):
    clean = np.float64(arrays("hyperspectral")["cube"][:48, :48])
    noisy = np.float32(clean + np.sqrt(4 * clean) * random.normal(size=clean.shape))

    def whitened_pca():
        units = np.sqrt(noisy.mean((0, 1)))
        yield cut_at_the_noise((noisy / units).reshape(-1, len(units))).reshape(noisy.shape) * units

    return Case(noisy, clean, ft.Grid(clean.shape[:2]), whitened_pca)


def cells(random):
    counts = arrays("pbmc")["counts"]
    counts = counts[:, counts.sum(0).argsort()[-300:]]
    noisy, reference, variance = thinned(counts, 0.5, random)
    logarithms = np.log1p(noisy / noisy.sum(1, keepdims=True) * np.median(noisy.sum(1)))
    left, values, _ = np.linalg.svd(logarithms - logarithms.mean(0), full_matrices=False)
    near = ft.knn(left[:, :20] * values[:20], 15)[1]
    graph = ft.Graph.from_edges(torch.stack([torch.arange(len(near)).repeat_interleave(15), near.flatten()]))

    def magic():
        smooth = noisy
        for _ in range(3):
            yield (smooth := smooth[near].mean(1))

    return Case(noisy, reference, graph, magic, variance, 1 / counts.mean(0))


INSTRUMENTS = {
    "X-ray diffraction": diffraction,
    "Diffraction at every fourth sample": coarse_diffraction,
    "CT at a low dose": ct,
    "Speech": speech,
    "EEG as the mean of 8 trials": eeg,
    "fMRI volume": fmri,
    "Diffusion MRI": dmri,
    "Hyperspectral cube": hyperspectral,
    "Single cells": cells,
}
TITLES = {make: title for title, make in INSTRUMENTS.items()}


def denoised(noisy, domain, **options):
    """The result, and the warnings' text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return ft.denoise(noisy, domain, **options), " ".join(str(warning.message) for warning in said)


def cases(make, seeds=(100, 101, 102)):
    """The seeds served in no tuning."""
    return [make(np.random.default_rng(seed)) for seed in seeds]


@needs_real_noise
def instruments():
    """The default must be within 2 dB of the tool, or name in a warning an argument that does better."""
    for title, make in INSTRUMENTS.items():
        drawn = cases(make)
        results = [denoised(case.noisy, case.domain) for case in drawn]
        gains = [case.gain(out) for case, (out, _) in zip(drawn, results, strict=True)]
        tool = np.mean([max(map(case.gain, case.tool())) for case in drawn])
        is_warned = all("repeat=" in said for _, said in results)
        yield Figure(f"{title}, by default: dB", np.mean(gains), least=-1.5 if is_warned else max(-1.5, tool - 2))
        yield Figure(f"{title}, the usual tool: dB", tool)
        yield Figure(f"{title}, warnings that name `repeat=`: of 3", sum("repeat=" in said for _, said in results))


@needs_real_noise
def instruments_told():
    """With what a user may know. A repeat's gain is over the mean of the two halves."""
    for make, least in ((ct, 9.5), (eeg, 2.9)):
        gains = []
        for case in cases(make):
            first, second = case.halves
            gains.append(case.gain(denoised(first, case.domain, repeat=second)[0], over=(first + second) / 2))
        yield Figure(f"{TITLES[make]}, `repeat=`: gain, dB", np.mean(gains), least=least)
    told = [(diffraction, "counts", 4.3), (coarse_diffraction, "counts", 0), (cells, "counts", 5.5)]
    for make, option, least in [
        *told,
        (ct, "correlated", None),
        (speech, "correlated", None),
        (fmri, "correlated", None),
    ]:
        gains = [case.gain(denoised(case.noisy, case.domain, **{option: True})[0]) for case in cases(make)]
        yield Figure(f"{TITLES[make]}, `{option}=True`: gain, dB", np.mean(gains), least=least)
