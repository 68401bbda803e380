"""``python -m bench.chart`` draws the recorded ratios to the fastest peers, for the manual."""

from matplotlib.figure import Figure

from bench.record import ROOT, ratio, recorded

AHEAD, BEHIND = "#2a6f97", "#c8553d"


def draw(report):
    rows = sorted((row for row in report["speed"].values() if "yardstick" not in row["peer"]), key=lambda r: r["ratio"])
    ratios = [row["ratio"] for row in rows]
    figure = Figure((11, 0.9 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = [AHEAD if own >= 1 else BEHIND for own in ratios]
    axes.barh(range(len(rows)), [own - 1 for own in ratios], left=1, color=colours)
    for place, row in enumerate(rows):
        label = f"{ratio(row['ratio'])} {row['peer']}"
        axes.annotate(label, (max(row["ratio"], 1), place), (4, 0), textcoords="offset points", va="center", size=8)

    axes.set(xscale="log", xlim=(0.7 * min(ratios), 15 * max(ratios)), ylim=(-0.8, len(rows) - 0.2))
    axes.set_xticks([0.1, 1, 10, 100], ["0.1×", "1×", "10×", "100×"])
    axes.set_yticks(range(len(rows)), [row["title"] for row in rows], size=8)
    axes.set_xlabel("speed over the fastest peer")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    draw(recorded()).savefig(ROOT / "docs/ratios.png", dpi=110)
