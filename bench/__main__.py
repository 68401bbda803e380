"""``python -m bench [names]`` runs the benchmarks, prints their rows, and writes them as JSON."""

import argparse
import dataclasses
import json
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import torch

from bench import (  # noqa: F401  (they register their rows)
    clouds,
    data,
    families,
    files,
    geometry,
    graphs,
    harm,
    images,
    instruments,
    kernels,
    learning,
    main_job,
    multigrid,
    operators,
    partitions,
    quality,
    real_noise,
    regressions,
    scale,
    solves,
    speed,
    sums,
    training_loops,
)
from bench.measure import FIGURES, RACES, limits, peak, threads, timed
from bench.record import Row, recorded, rows_of
from torchft.ops.backend import backend

SLOW = ("classify", "segment", "nodes", "photographs", "small_darcy", "burgers", "large_darcy", "plates")
SLOW += ("navier_stokes", "poisson_residual", "cloud_regions")
PEERS = ("torch", "scipy", "pykeops", "finufft", "pykdtree", "opencv-contrib-python-headless", "scikit-image", "libigl")
LONG = 3.0  # seconds, from which a peer runs only once at each number of threads


def run_race(make, device):
    """Both sides take turns, so that a busy moment of the machine does not fall on one alone."""
    race = make(device, 1)
    memory = peak(race.ours, device)[0]
    seconds, result = timed(race.ours, 0.5)
    times, results = {}, {}
    for count in sorted({1, torch.get_num_threads()}, reverse=True):
        for name, peer in race.peers.items():
            if times.get(name, 0) > LONG and name in race.threaded:
                continue
            with threads(count):
                spent, results[name] = timed(peer, 0.5)
            times[name] = min(spent, times.get(name, spent))
        seconds = min(seconds, timed(race.ours, 0.5)[0])

    fastest = min(times, key=times.get)
    floor = max(race.flops / limits(device)[0], race.traffic / limits(device)[1])
    return {
        "title": race.title,
        "seconds": seconds,
        "peer": fastest,
        "peer_seconds": times,
        "ratio": times[fastest] / seconds,
        "target": race.least,
        "error": race.error and race.error(result, next(iter(results.values()))),
        "peak_mb": memory / 1e6,
        "growth": seconds / timed(make(device, 0.1).ours, 0.5)[0] if race.grows else None,
        "over_limit": seconds / floor if floor else None,
    }


def show_race(row, verdict):
    peers = ", ".join(f"{time / row['seconds']:.2f}× {name}" for name, time in row["peer_seconds"].items())
    details = [f"{key} {row[key]:.3g}" for key in ("error", "peak_mb", "growth", "over_limit") if row[key] is not None]
    print(
        f"{row['title']}: {1e3 * row['seconds']:.4g} ms; {peers}",
        verdict,
        details,
        flush=True,
    )


def describe_machine(device):
    native, (flops, bandwidth) = backend(torch.device(device)), limits(device)
    return {
        "processor": platform.machine(),
        "backend": native.name if native else "torch",
        "threads": torch.get_num_threads(),
        "gflops": round(flops / 1e9),
        "gb_per_s": round(bandwidth / 1e9),
        "versions": {name: version(name) for name in PEERS},
    }


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all but {SLOW}: {' '.join([*RACES, *FIGURES])}")
    parser.add_argument("--all", action="store_true", help="the slow ones too")
    parser.add_argument(
        "--check", action="store_true", help="fail if a row is clearly worse than in bench/results.json"
    )
    parser.add_argument(
        "--device", default="cpu", help="for our side of the speed table; the kernel_ rows' peers run there too"
    )
    parser.add_argument("--json", type=Path, default=Path("out/bench.json"), help="its other rows are kept")
    options = parser.parse_args()
    if unknown := set(options.names) - {*RACES, *FIGURES}:
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if options.check and options.device != "cpu":
        parser.error("--check compares with a record of the CPU")
    return options


def run(name, device, report):
    """Puts the rows of one benchmark into the report."""
    torch.manual_seed(0)
    data.USED.clear()
    if name in RACES:
        report["speed"][name] = run_race(RACES[name], device)
        show_race(report["speed"][name], rows_of(report, name)[0].verdict)
    else:
        report["figures"][name] = []
        for figure in FIGURES[name]():
            entry = dataclasses.asdict(figure)
            report["figures"][name].append(entry)
            print(f"{figure.title}: {figure.value:.4g}", Row(name, **entry).verdict, flush=True)
    if generated := [file for file, digest in data.USED.items() if digest is None]:
        print(f"  (on generated data in place of {', '.join(generated)})")
    report["files"] |= data.USED


def falls_of(name, report, record):
    """The rows that are clearly worse than recorded. A busy moment can spoil a time, so those must be so twice."""
    if None in data.USED.values():
        print("  (not checked, since the record is of the real files)")
        return []
    falls = regressions.falls(name, report, record)
    if any(fall.row.is_timed for fall in falls):
        run(name, "cpu", report)
        titles = {fall.row.title for fall in falls}
        falls = [fall for fall in regressions.falls(name, report, record) if fall.row.title in titles]
    return falls


def main():
    options, record = read_options(), recorded()
    report = json.loads(options.json.read_text()) if options.json.exists() else {}
    if report.get("version") != 2:
        report = {"version": 2, "speed": {}, "figures": {}, "files": {}}
    report["machine"] = describe_machine(options.device)
    print(report["machine"])

    usual = [name for name in (*RACES, *FIGURES) if options.all or name not in SLOW]
    falls = []
    for name in options.names or [name for name in usual if options.device != "cpu" or not name.startswith("kernel_")]:
        run(name, options.device, report)
        falls += falls_of(name, report, record) if options.check else []
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps(report, indent=1, default=float, ensure_ascii=False) + "\n")
    if falls:
        sys.exit("\n".join(["Clearly worse than recorded:", *(f"  {fall}" for fall in falls)]))
    if options.check:
        print("No row that was checked is clearly worse than recorded.")


if __name__ == "__main__":
    main()
