"""The README's table: for each library that people use today, what they get here, with the recorded figures."""

from bench.record import ratio


def rows(report):
    def lead(name, peer=None):
        row = report["speed"][name]
        return ratio(row["peer_seconds"][peer or row["peer"]] / row["seconds"])

    def figure(name, start):
        return next(own["value"] for own in report["figures"][name] if own["title"].startswith(start))

    def gains(name, group):
        ours, theirs = (figure(name, f"{group}, {side}") for side in ("our gain", "tuned BM3D"))
        return f"{ours:.1f} dB (BM3D tuned on the truth: {theirs:.1f})"

    def errors(name):
        ours, theirs = (own["value"] for own in report["figures"][name][:2])
        return f"{ours:.2g} (FNO: {theirs:.2g})"

    return [
        [
            "PyTorch Geometric's `ChebConv`",
            "`ft.nn.SpectralConv`, `ft.models.GraphNetwork`",
            f"A training step on Cora is {lead('conv_cora')} as fast. The network scores "
            f"{figure('nodes', 'cora'):.1f} on Cora and {figure('nodes', 'minesweeper'):.1f} on minesweeper.",
        ],
        [
            "`bm3d`",
            "`ft.denoise_image`: no noise level to give, batches, gradients",
            f"{lead('groups')} as fast. Real confocal micrographs gain {gains('microscopes', 'Confocal microscope')}, "
            f"and real photographs {gains('cameras', 'Camera scenes held out')}.",
        ],
        [
            "`neuraloperator`'s FNO",
            "`ft.models.FuzzyOperator`, also on meshes and clouds",
            f"In equal time the error on Darcy flow is {errors('small_darcy')}, on Burgers {errors('burgers')}, and on "
            f"periodic Navier–Stokes {errors('navier_stokes')}.",
        ],
        [
            "SciPy's `eigsh`",
            "`ft.eigenpairs`, with gradients",
            f"{lead('eigen')} as fast on a scanned mesh, and {lead('eigen_graph')} on a scale-free graph.",
        ],
        [
            "PyGSP",
            "`ft.SpectralTransform`, `ft.nn.SpectralFilter`",
            f"A Chebyshev filter of 64 signals is {lead('chebyshev', 'PyGSP')} as fast, and {lead('chebyshev')} "
            "as fast as torch's CSR product.",
        ],
        [
            "KeOps or FINUFFT",
            "`ft.KernelTransform`",
            f"An exact Gram product is {lead('gram')} as fast as tiled torch for one column and {lead('gram_wide')} "
            f"for 64; KeOps is slower than either. A sum to 1e-5 is {lead('sum_wide')} as fast as FINUFFT.",
        ],
        ["pykdtree", "`ft.knn`", f"{lead('knn_cube')} as fast on a million points in a cube."],
        ["OpenCV's `cv2.ft`", "`ft.DiscreteTransform`", f"{lead('grid')} as fast on a colour image of 1024²."],
    ]
