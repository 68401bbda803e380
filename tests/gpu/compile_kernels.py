"""Compiles every variant of each Triton kernel for a T4, an A100 and an H100, and reads the machine code.

``python -m tests.gpu.compile_kernels`` fails on a spill, or if the Gaussian's inner loop is over its budget. The
entries are called as a user's work would call them, and each launch that they ask for is compiled and not run.
"""

import concurrent.futures
import itertools
import multiprocessing
import re
import subprocess

import torch
import triton

from tests.gpu import ptx
from torchft.ops import gpu

ARCHITECTURES = (*ptx.ARCHITECTURES, 90)
BUDGETS = {1: 14, 64: 110}  # instructions for each pair, by the number of columns
# The backward of BM3D's second pass, in float64 on an A100. Two of its 4,400 instructions store a register.
KNOWN_SPILL = ("shrinking_kernel", "*fp64", True, True, 8, 32, 80)


def calls(dtype):
    """Uses of each entry that reach all of its variants."""

    def new(*shape, dtype=dtype):
        return torch.zeros(shape, dtype=dtype)

    pattern, points = (new(65, dtype=torch.int32), new(0, dtype=torch.int32)), new(2, 32, 3, dtype=torch.float64)
    for kind, axes, columns in [*((kind, 3, 1) for kind in range(6)), (0, 5, 1), (0, 3, 16), (0, 3, 64), (3, 5, 64)]:
        x, v, width = new(1, 1024, axes), new(1, 1024, columns), new() + 1
        gpu.gram(kind, x, x, width, v, v)
        gpu.gram_backward(kind, x, x, width, v, v, x, new(1, 1024))
        gpu.nearby_runs(kind, 1.0, new(4), points, points, new(1, 2, dtype=torch.int64), new(64, 2), new(64, 2))
    for columns in (1, 4, 9, 64):
        x = new(2, 64, columns)
        gpu.sparse_product(*pattern, new(0), x, x)
        gpu.sampled_product(*pattern, x, x, new(0))
        gpu.chebyshev_step(*pattern, new(0), new(columns), x[0], x[0], 2.0, x[0])
        for sums in (dtype, torch.float64):
            gpu.sparse_step(*pattern, new(0, dtype=sums), x[0], x[0], x[0], new(64), 2.0, x[1])
    for channels, patch in ((1, 2), (3, 1)):
        gpu.patch_average(new(1, channels, 32, 32), new(1), new(1), patch, 6, new(1, channels, 16, 16))
    images, corners = new(1, 1, 64, 64), new(4, dtype=torch.int32)
    for side, members, window in ((8, 16, (1, 32, 32)), (8, 32, (3, 16, 16)), (4, 32, (7, 7, 8))):
        found = new(1, 4, members, dtype=torch.int32)
        gpu.match_patches(images, corners, *window, side, found)
        guide = images if members == 16 else images.clone()
        inputs = images, guide, new(4), new(128), found, corners, new(512), new(64), side, 2.7, new(2, 4096)
        gpu.shrink_groups(*inputs)
        gpu.shrink_groups_backward(*inputs, images, images, new(4), new(512))
    for sigma in (new(2, 1), new(2, 64)):
        gpu.variation_step(*pattern, new(0), new(2, 64), sigma, 0.5, *new(4, 2, 64))
    gpu.guided_step(*pattern, new(0), new(3), 2, new(2, 64), new(2, 64), new(3, 2, 64))
    rows, ranges = new(64), new(64, 2, dtype=torch.int32)
    for k in (16, 32, 64, 128):
        found = new(64, k), new(64, k, dtype=torch.int32)
        gpu.knn_tiles(new(64, 5), ranges, *found)
        gpu.knn_tree(new(64, 3), corners, ranges, new(16, 2, 3), corners, *found)
    gpu.heat_weights(new(64, 3), *pattern, rows, rows, new(0))
    gpu.heat_weights_backward(new(64, 3), *pattern, rows, new(0), new(0), new(64, 3), rows, rows)
    for size in (3, 16, 32, 64):
        wide = points.new_zeros(1, size, size)
        gpu.symmetric_eigenpairs(wide, wide[0], wide)
    for dimension, order in ((1, 4), (2, 12), (3, 8), (3, 16)):
        splines, grid = (
            (points[0, :, :dimension], points[0, 0, :dimension], 1.0, new(order, order)),
            new(1, *[20] * dimension),
        )
        gpu.spline_spread(*splines, new(32, 1), grid)
        gpu.spline_read(*splines, grid, new(32, 1))


def machine_code(binary):
    listing = subprocess.run(
        [triton.knobs.nvidia.cuobjdump.path, "-sass", binary.file("cubin")], capture_output=True, text=True, check=True
    )
    return [(int(place, 16), text) for place, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", listing.stdout)]


def instructions_for_each_pair(code):
    """In the shortest loop that takes exponentials, of which there is one for each pair."""
    jumps = [(int(found[1], 16), place) for place, text in code if (found := re.search(r"BRA .*0x([0-9a-f]+)", text))]
    loops = [[text for place, text in code if start <= place <= end] for start, end in jumps if start < end]
    loop = min((loop for loop in loops if any("MUFU.EX2" in text for text in loop)), key=len)
    return len(loop) / sum("MUFU.EX2" in text for text in loop)


def faults(binary, architecture):
    name, types = binary.metadata.name, binary.source.signature
    constants = {list(types)[place]: value for (place,), value in binary.source.constants.items()}
    floats = next(kind for kind in types.values() if kind.startswith("*fp"))
    code, title = machine_code(binary), f"{name} {constants} {floats} on sm_{architecture}"
    spills = any(re.search(r"\b(STL|LDL)\b", text) for _, text in code)
    is_known = (name, floats, *constants.values(), architecture) == KNOWN_SPILL
    found = [f"{title} spills" if spills else f"{title} no longer spills"] * (spills != is_known)
    is_gaussian = name == "product_kernel" and constants["KIND"] == 0 and not constants["MORE_AXES"]
    if is_gaussian and floats == "*fp32" and (budget := BUDGETS.get(constants["COLUMNS"])):
        count = instructions_for_each_pair(code)
        print(
            f"Gaussian, {constants['COLUMNS']} columns, sm_{architecture}: {count:.1f} instructions a pair", flush=True
        )
        found += [f"{title} is over its budget of {budget}"] * (count > budget)
    return found


def faults_of_each_binary(architecture, dtype):
    ptx.DRIVER.architecture = architecture
    with ptx.DRIVER.watched(executes=False) as binaries:
        calls(dtype)
    return [faults(binary, architecture) for binary in binaries]


if __name__ == "__main__":
    jobs = itertools.product(ARCHITECTURES, (torch.float64, torch.float32))
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        verdicts = [own for part in pool.map(faults_of_each_binary, *zip(*jobs, strict=True)) for own in part]
    problems = [problem for own in verdicts for problem in own]
    print(f"{len(verdicts)} kernels compiled", *problems, sep="\n")
    raise SystemExit(bool(problems))
