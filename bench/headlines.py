"""The README's comparisons and worst cases, and the performance page's summary. A range spans all rows of a kind."""

import re

from bench.record import all_rows, ratio, rows_of

PUBLISHED = {"cora": 85.5, "chameleon_filtered": 46.3, "minesweeper": 97.9}  # scores of tuned deep networks
OPERATORS = ("small_darcy", "large_darcy", "burgers", "navier_stokes")
AREAS = {  # the start of the names of their races, and the section that has them
    "Kernel sums": ("gram|sum_", "kernel-transforms"),
    "Neighbours and Laplacians": ("knn|cloud|mesh|solid", "laplacians-and-eigenpairs"),
    "Eigenpairs and solves": ("eigen|lobpcg|heat|solve_", "laplacians-and-eigenpairs"),
    "Filters of the Laplacian": ("chebyshev|grid_filter|ready_filter", "filters-grids-and-images"),
    "Graph layers": ("conv_", "public-graphs"),
    "Discrete transforms on grids": ("grid$|grid_s|layer", "filters-grids-and-images"),
    "Denoising and inpainting": ("patches|groups|inpainting|denoiser", "filters-grids-and-images"),
}


def span(values, form):
    least, greatest = form(min(values)), form(max(values))
    return least if least == greatest else f"{least} to {greatest}"


def signed(value):
    return f"{value:+.1f}".replace("-", "−")


def values(report, names, pattern):
    return [row.value for name in names.split() for row in rows_of(report, name) if re.search(pattern, row.title)]


def leads(report, pattern):
    """Our speed over a peer, in every race that it runs in."""
    times = [(row, peer, time) for row in report["speed"].values() for peer, time in row["peer_seconds"].items()]
    return span([time / row["seconds"] for row, peer, time in times if re.fullmatch(pattern, peer)], ratio)


def differences(report, names, ours, theirs):
    return [a - b for a, b in zip(values(report, names, ours), values(report, names, theirs), strict=True)]


def over_bm3d(report):
    """Decibels, on each set of real noise."""
    return differences(report, "cameras microscopes", "our gain", "tuned BM3D")


def over_fno(report):
    ours, theirs = (values(report, " ".join(OPERATORS), f", {side}:") for side in ("ours", "the peer"))
    return span([a / b for a, b in zip(ours, theirs, strict=True)], ratio)


def under_published(report):
    gaps = [score - values(report, "nodes", f"^{name}, ours")[0] for name, score in PUBLISHED.items()]
    return span(gaps, "{:.1f}".format)


def rows(report):
    (on_ct,) = differences(report, "instruments", "CT.*by default", "CT.*usual tool")
    (over_gpytorch,) = values(report, "gaussian_process_fit", "speed over")
    return [
        [
            "PyTorch Geometric's `ChebConv`",
            "`ft.nn.SpectralConv`, `ft.models.GraphNetwork`",
            f"A training step has {leads(report, 'PyG.s ChebConv')} its speed; the least is one narrow layer on small "
            f"graphs. Our network scores {under_published(report)} points under published deep ones, on three graphs.",
        ],
        [
            "`bm3d`",
            "`ft.denoise_image`: no noise level to give, batches, gradients",
            f"{leads(report, 'bm3d')} its speed, on the one size timed. Against it when tuned on the truth: "
            f"{span(over_bm3d(report), signed)} dB on cameras and microscopes, most of which served in our tuning, and "
            f"{signed(on_ct)} dB on a CT slice, unless you give `repeat=`.",
        ],
        [
            "`neuraloperator`'s FNO",
            "`ft.models.FuzzyOperator`, also on meshes and clouds",
            f"{over_fno(report)} its error after equal training of at most three minutes, on Darcy, Burgers and "
            "Navier–Stokes. Both sides were tuned on these problems.",
        ],
        [
            "SciPy's `eigsh`",
            "`ft.eigenpairs`, with gradients",
            f"{leads(report, 'eigsh.*')} its speed: most on meshes and solids, least on a scale-free graph and with "
            '`method="lobpcg"`.',
        ],
        [
            "PyGSP",
            "`ft.SpectralTransform`, `ft.nn.SpectralFilter`",
            f"A Chebyshev filter has {leads(report, 'PyGSP')} its speed, and {leads(report, 'torch.s CSR product')} "
            f"that of torch's CSR product. On a grid, {leads(report, '.* DCT')} that of SciPy's and OpenCV's DCT.",
        ],
        [
            "KeOps, FINUFFT or GPyTorch",
            "`ft.KernelTransform`",
            f"An exact sum has {leads(report, 'KeOps')} the speed of KeOps, and {leads(report, 'tiled torch')} that of "
            f"tiled torch. A sum to 1e-5 has {leads(report, 'FINUFFT')} that of FINUFFT on a wide Gaussian, and other "
            f"kernels {leads(report, 'FINUFFT on.*')} that of the same run. "
            f"A likelihood fit has {ratio(over_gpytorch)} GPyTorch's.",
        ],
        [
            "pykdtree",
            "`ft.knn`",
            f"{leads(report, 'pykdtree')} its speed; in 256 dimensions, "
            f"{leads(report, 'cdist and topk')} that of `cdist`.",
        ],
        [
            "OpenCV's `cv2.ft`",
            "`ft.DiscreteTransform`",
            f"{leads(report, 'cv2.ft.*')} its speed; the least is on a picture of 31².",
        ],
    ]


def worst_cases(report):
    """Of the denoiser."""
    worst = min(values(report, "harm worst_harm", "least gain"))
    count = sum(
        int(re.search(r"of (\d+) noisy", row.title)[1]) for row in all_rows(report) if " noisy signals" in row.title
    )
    changed = max(values(report, "oracle", "change if clean"))
    behind = min(differences(report, "instruments", "by default", "usual tool"))
    (misled,) = values(report, "instruments_told", "fMRI")
    return (
        f"- **`denoise` can do harm.** Of {count:,} generated signals the worst lost {-worst:.1f} dB, and rarer "
        f"ones have lost 4. A real signal with no noise added was changed by {changed:.0f}% of its deviation. It takes "
        f"doubtful noise for texture, with a warning, and so stays up to {-behind:.0f} dB behind an instrument's usual "
        f"tool. A wrong "
        f"`correlated=True` cost an MRI volume {-misled:.0f} dB. A second measurement, `repeat=`, settles that doubt."
    )


def summary(report):
    """For each area, the range of its speed over the fastest true peer, and how many of its bounds it misses."""
    table = []
    for area, (start, section) in AREAS.items():
        races = {name: row for name, row in report["speed"].items() if re.match(start, name)}
        ratios = [row["ratio"] for row in races.values() if "yardstick" not in row["peer"]]
        bounded = [row for name in races for row in rows_of(report, name) if row.has_bound]
        missed = f"{sum(row.is_missed for row in bounded)} of {len(bounded)}"
        losses = f"{sum(own < 1 for own in ratios)} of {len(ratios)}"
        table.append([f"[{area}](#{section})", span(ratios, ratio), losses, missed])
    return table


def beyond_the_races(report):
    rows = [row for row in all_rows(report) if row.has_bound]
    (over_gpytorch,) = values(report, "gaussian_process_fit", "speed over")
    on_set12 = differences(report, "set12", "^Ours", "as published")
    return (
        f"- **Denoising** is {span(over_bm3d(report), signed)} dB from BM3D tuned on the truth on "
        "[real noise](#real-noise), "
        f"and {span(on_set12, lambda value: f'{value:.2f}'.replace('-', '−'))} dB on Set12. "
        "[Where it loses](#where-it-loses) has its worst cases.\n"
        f"- **A Gaussian process's** [likelihood fit](#solves) has {ratio(over_gpytorch)} the speed of GPyTorch's.\n"
        f"- **Operators** have {over_fno(report)} the error of FNO after [equal, short training](#operators).\n"
        f"- **Graph networks** are {under_published(report)} points under [published scores](#public-graphs).\n"
        f"- **{sum(row.is_missed for row in rows)} of the {len(rows)} rows that have a bound miss it.** "
        "The tables mark them with ✗ and the bound, and [one list](#bounds-that-are-missed) has them all."
    )
