"""``python -m bench [names]`` prints one table of speeds and one of other figures, and writes both as JSON."""

import argparse
import dataclasses
import json
from pathlib import Path

import cv2
import torch

from bench import families, files, harm, learning, quality, scale, speed, sums  # noqa: F401  (they register their rows)
from bench.measure import FIGURES, RACES, Figure, limits, peak, timed
from torchft.ops.backend import backend

COLUMNS = (
    "Operation",
    "Time",
    "Fastest peer",
    "Ratio",
    "Target",
    "Error",
    "Peak MB",
    "Growth at 10×",
    "Over the limit",
)


def run_race(make, device):
    race = make(device, 1)
    memory = peak(race.ours, device)[0]
    seconds, result = timed(race.ours)
    peers = {name: timed(peer) for name, peer in race.peers.items()}
    fastest = min(peers, key=lambda name: peers[name][0])
    floor = max(race.flops / limits(device)[0], race.traffic / limits(device)[1])
    return {
        "title": race.title,
        "seconds": seconds,
        "peer": fastest,
        "peer_seconds": {name: found[0] for name, found in peers.items()},
        "ratio": peers[fastest][0] / seconds,
        "target": race.least,
        "error": race.error and race.error(result, next(iter(peers.values()))[1]),
        "peak_mb": memory / 1e6,
        "growth": seconds / timed(make(device, 0.1).ours, 0.5)[0] if race.grows else None,
        "over_limit": seconds / floor if floor else None,
    }


def line(cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def show(row):
    def number(key, form):
        return "" if row[key] is None else form.format(row[key])

    seconds = f"{row['seconds']:.3g} s" if row["seconds"] >= 1 else f"{1e3 * row['seconds']:.3g} ms"
    rest = (
        number("error", "{:.0e}"),
        number("peak_mb", "{:.0f}"),
        number("growth", "{:.1f}×"),
        number("over_limit", "{:.1f}×"),
    )
    others = "".join(
        f" ({name}: {time / row['seconds']:.1f}×)" for name, time in row["peer_seconds"].items() if name != row["peer"]
    )
    line(
        [
            row["title"],
            seconds,
            row["peer"] + others,
            number("ratio", "{:.2f}×"),
            Figure("", row["ratio"], row["target"]).verdict(),
            *rest,
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"by default all but classify and segment: {' '.join([*RACES, *FIGURES])}"
    )
    parser.add_argument("--device", default="cpu", help="for our side of the speed table; peers run on the CPU")
    parser.add_argument("--json", type=Path, default=Path("out/bench.json"))
    options = parser.parse_args()
    if unknown := set(options.names) - {*RACES, *FIGURES}:
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    names = options.names or [name for name in (*RACES, *FIGURES) if name not in ("classify", "segment")]
    cv2.setNumThreads(torch.get_num_threads())
    native, (flops, bandwidth) = backend(torch.device(options.device)), limits(options.device)
    machine = {
        "torch": torch.__version__,
        "backend": native.name if native else "torch",
        "threads": torch.get_num_threads(),
    }
    report = {
        "version": 1,
        "machine": machine | {"gflops": round(flops / 1e9), "gb_per_s": round(bandwidth / 1e9)},
        "speed": [],
        "figures": [],
    }
    print(report["machine"])
    for table, columns in ((RACES, COLUMNS), (FIGURES, ("Figure", "Value", "Target"))):
        print()
        line(columns), line(["---"] * len(columns))
        for name in filter(table.__contains__, names):
            torch.manual_seed(0)
            try:
                if table is RACES:
                    report["speed"].append(run_race(table[name], options.device))
                    show(report["speed"][-1])
                for figure in table[name]() if table is FIGURES else ():
                    report["figures"].append(dataclasses.asdict(figure))
                    line([figure.title, f"{figure.value:.4g}", figure.verdict()])
            except FileNotFoundError as error:
                line([name, f"skipped: {error}"])
            options.json.parent.mkdir(parents=True, exist_ok=True)
            options.json.write_text(json.dumps(report, indent=1, default=float))


if __name__ == "__main__":
    main()
