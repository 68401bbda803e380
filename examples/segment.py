"""Segments shapes into parts with both kinds of transform. shape_network.py describes the data."""

import torchft as ft
from examples import shape_network as shapes
from examples.common import arguments

if __name__ == "__main__":
    options = arguments(__doc__, "segment", 8)
    meshes, labels, is_test = shapes.read(options.data, True) if options.data else shapes.generate(True)
    counts = shapes.copies_wanted(options.data) if options.data else [1] * len(meshes)
    training, test = shapes.prepare(*shapes.with_copies(meshes, labels, is_test, counts))
    found, accuracy = shapes.predict(shapes.train(training, options.steps), test)
    shown = {f"test shape {i}: given": (item[2], item[0]) for i, item in enumerate(test[:4])}
    shown |= {f"test shape {i}: found": (found[i], item[0]) for i, item in enumerate(test[:4])}
    ft.plot.panels(shown, None, levels=0, shared=True, cmap="turbo").savefig(options.output)
    print(f"test accuracy: {accuracy:.1%}")
