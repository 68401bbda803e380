"""Each field's denoiser. BM3D is given the true noise level, and the others are tuned against the clean signal."""

import numpy as np
import scipy.sparse
import scipy.spatial


def bm3d(noisy, deviation):
    import bm3d

    return bm3d.bm3d(noisy, deviation) if noisy.ndim == 2 else bm3d.bm3d_rgb(noisy, deviation)


def wavelet_thresholds(noisy, deviation):
    """Translation-invariant hard thresholding, in four bases at four thresholds, and with two kinds of ends."""
    import pywt

    size, levels = len(noisy), int(np.log2(len(noisy))) - 3
    for extended in (noisy, np.r_[noisy, noisy[::-1]]):
        padded = np.pad(extended, (0, -len(extended) % 2**levels), "symmetric")
        for name in ("haar", "db2", "sym4", "sym8"):
            coarse, *details = pywt.swt(padded, name, levels, trim_approx=True)
            for threshold in (2.5, 3.0, 3.5, 4.0):
                kept = [detail * (abs(detail) > threshold * deviation) for detail in details]
                yield pywt.iswt([coarse, *kept], name)[:size]


def edges_of(faces):
    return np.unique(np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), 1), axis=0)


def total_variation(noisy, faces, deviation):
    """Total variation on the edges at six weights, by accelerated projections of the dual."""
    edges = edges_of(faces)
    rows = np.repeat(np.arange(len(edges)), 2)
    rises = scipy.sparse.csr_array((np.tile([1.0, -1.0], len(edges)), (rows, edges.ravel())), (len(edges), len(noisy)))
    weights = deviation * np.array([0.15, 0.25, 0.35, 0.5, 0.7, 1.0])
    steps = 1 / np.bincount(edges.ravel())[edges].sum(1, keepdims=True)
    dual = ahead = np.zeros((len(edges), len(weights)))
    for step in range(300):
        moved = np.clip(ahead + steps * (rises @ (noisy[:, None] - rises.T @ ahead)), -weights, weights)
        dual, ahead = moved, moved + step / (step + 3) * (moved - dual)
    return (noisy[:, None] - rises.T @ dual).T


def face_normals(points, faces):
    vectors = np.cross(points[faces[:, 1]] - points[faces[:, 0]], points[faces[:, 2]] - points[faces[:, 0]])
    areas = np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
    return vectors / areas, areas[:, 0]


def bilateral_normals(points, faces):
    """Zheng and others' filter at three widths and six numbers of steps, each with 10 and 20 vertex updates."""
    owners = np.repeat(np.arange(len(faces)), 3)
    around = scipy.sparse.csr_array((np.ones(faces.size), (faces.ravel(), owners)), (len(points), len(faces)))
    pattern = (around.T @ around).tocsr()
    rows, columns = np.repeat(np.arange(len(faces)), np.diff(pattern.indptr)), pattern.indices
    (start, areas), centres = face_normals(points, faces), points[faces].mean(1)
    distances = np.linalg.norm(centres[rows] - centres[columns], axis=1)
    spatial = areas[columns] * np.exp(-0.5 * (distances / distances.mean() * 1.4) ** 2)
    counts = np.maximum(around.sum(1), 1)[:, None]
    for width in (0.2, 0.35, 0.6):
        normals = start
        for step in range(1, 41):
            pattern.data = spatial * np.exp(-0.5 * np.square(normals[rows] - normals[columns]).sum(1) / width**2)
            normals = pattern @ normals
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
            if step in (1, 2, 5, 10, 20, 40):
                x, outer = points, (around @ (normals[:, :, None] * normals[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
                for update in range(1, 21):
                    heights = (normals * x[faces].mean(1)).sum(1, keepdims=True)
                    x = x + (around @ (heights * normals) - np.einsum("nij,nj->ni", outer, x)) / counts
                    if update in (10, 20):
                        yield x


def local_quadrics(points):
    """Projects each point on the quadric of its neighbours, at six counts of those."""
    near = scipy.spatial.cKDTree(points).query(points, 160)[1]
    for count in (12, 20, 32, 50, 90, 160):
        offsets = points[near[:, :count]] - points[:, None]
        centred = offsets - offsets.mean(1, keepdims=True)
        axes = np.linalg.eigh(centred.mT @ centred)[1]
        height, u, v = np.moveaxis(offsets @ axes, 2, 0)
        design = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], 2)
        yield points + np.linalg.solve(design.mT @ design, design.mT @ height[..., None])[:, 0] * axes[..., 0]
