"""``python -m bench.tables`` writes the recorded run into the pages, after marks such as ``<!-- speed knn -->``."""

import re

from bench import headlines
from bench.record import ROOT, Row, all_rows, ratio, recorded, rows_of

PAGES = [ROOT / "README.md", ROOT / "docs/performance.md"]
CREDITS = {
    "meshes/koala.obj": "YahooJAPAN, through Oded Stein; CC BY 3.0",
    "meshes/spot.obj": "Keenan Crane; public domain",
    "meshes/blub.obj": "Keenan Crane, remeshed by Oded Stein; public domain",
    "meshes/elephant.off": "INRIA, AIM@SHAPE",
    "meshes/igea.ply": "Cyberware; strips expanded to faces",
    "meshes/mountain.obj": "lastloginname, remeshed by Oded Stein; CC BY 4.0",
    "meshes/alligator.obj": "Alec Jacobson",
    "meshes/fandisk.obj": "Pratt & Whitney, through Hugues Hoppe",
    "clouds/room.ply": "Point Cloud Library; BSD-3; converted from PCD",
    "signals/cortex.ply": "FreeSurfer's fsaverage5 (Fischl et al., 1999), through nilearn; converted from GIFTI",
    "signals/molene_stations.csv": "Météo-France, packaged by Benjamin Girault; Etalab Open Licence; extracted",
    "signals/molene_temperature_K.csv": "Météo-France, packaged by Benjamin Girault; Etalab Open Licence; extracted",
    "signals/co2_mauna_loa_weekly.csv": "Keeling and Whorf; public domain",
    "signals/sunspots_yearly.csv": "NOAA; public domain",
    "signals/camera.png": "Lav Varshney; CC0",
    "signals/astronaut.png": "NASA; public domain",
    "learning/shrec11.npz": "Lian et al. (2011), simplified by Hanocka et al. (2019); packed as NPZ",
    "learning/human_seg.npz": "Maron et al. (2017), simplified by Hanocka et al. (2019); each vertex has the majority "
    "of its edges' published labels; packed as NPZ",
}


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(cells) + " |" for cells in lines)


def marked(text, row):
    """A value as its table spells it; or, if it misses its bound, with that."""
    return "{} ✗ ({})".format(*row.beside_its_bound()) if row.is_missed else text


def speed(report, names):
    rows = []
    for name in names:
        row = report["speed"][name]
        seconds = row["seconds"]
        peer = row["peer"].replace("a yardstick, not a peer", "yardstick")
        others = [f"{ratio(time / seconds)} {own}" for own, time in row["peer_seconds"].items() if own != row["peer"]]
        time = f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
        lead = marked(ratio(row["ratio"]), *rows_of(report, name))
        error = "" if row["error"] is None else f"{row['error']:.0e}"
        rows.append([row["title"], time, f"**{lead}**", peer, ", ".join(others), error])
    return table(["Operation", "Time", "Speed", "Fastest peer", "Over others", "Error"], rows)


def comparison(report, _):
    own = report["machine"]
    measured = f"Measured on {own['threads']} CPU cores with {own['backend'].upper()}"
    return table(["If you use", "You get", measured], headlines.rows(report))


def worst_cases(report, _):
    return headlines.worst_cases(report)


def summary(report, _):
    heading = ["Speed", "Over the fastest peer", "Rows where a peer wins", "Bounds missed"]
    return f"{table(heading, headlines.summary(report))}\n\n{headlines.beyond_the_races(report)}"


def misses(report, _):
    rows = [[row.title, *row.beside_its_bound(), f"`{row.name}`"] for row in all_rows(report) if row.is_missed]
    return table(["Row", "Value", "Bound", "Benchmark"], rows)


def chosen(report, name):
    """A name may end in ``/pattern``, which picks the figures whose titles match it."""
    name, _, pattern = name.partition("/")
    return [Row(name, **own) for own in report["figures"][name] if re.search(pattern, own["title"])]


def figures(report, names):
    rows = [[own.title, marked(f"{own.value:.3g}", own)] for name in names for own in chosen(report, name)]
    return table(["Figure", "Value"], rows)


def crossed(report, names):
    """Figures with titles ``row, column: unit``, as rows by columns. The first name is the numbers' format."""
    form, *names = names
    cells = {}
    for own in (own for name in names for own in chosen(report, name)):
        row, _, column = own.title.partition(":")[0].rpartition(", ")
        cells.setdefault(row, {})[column] = marked(format(own.value, "d" if isinstance(own.value, int) else form), own)
    columns = list(dict.fromkeys(column for own in cells.values() for column in own))
    return table(["", *columns], [[row, *(own.get(column, "") for column in columns)] for row, own in cells.items()])


def machine(report, _):
    own = report["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in own["versions"].items())
    return (
        f"The machine has {own['threads']} shared cores with {own['backend'].upper()}, measured at {own['gflops']} "
        f"GFLOP/s in float32 and {own['gb_per_s']} GB/s. It ran {versions}."
    )


def files(report, _):
    rows = [
        [f"`{name}`", CREDITS[name], f"`{digest}`" if digest else "generated"]
        for name, digest in report["files"].items()
    ]
    return table(["File", "Credit, licence where one is stated, and conversion", "SHA-256"], sorted(rows))


def filled(page):
    report = recorded()
    kinds = speed, comparison, worst_cases, summary, misses, figures, crossed, machine, files
    makers = {maker.__name__: maker for maker in kinds}

    def fill(found):
        kind, *names = found[1].split()
        return f"<!-- {found[1]} -->\n\n{makers[kind](report, names)}\n\n<!-- end -->"

    return re.sub(r"(?s)<!-- (.*?) -->.*?<!-- end -->", fill, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page))
