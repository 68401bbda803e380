"""Segments shapes into parts from their heat-kernel signatures. shape_network.py describes the data."""

import torchft as ft
from examples import shape_network as shapes
from examples.common import arguments

if __name__ == "__main__":
    options = arguments(__doc__, "segment", 20)
    training, test = shapes.prepare(*(shapes.read(options.data, True) if options.data else shapes.generate(True)))
    found, accuracy = shapes.predict(shapes.train(training, options.steps), test)
    shown = {f"test shape {i}: given": (item[2], item[0]) for i, item in enumerate(test[:4])}
    shown |= {f"test shape {i}: found": (found[i], item[0]) for i, item in enumerate(test[:4])}
    ft.plot.panels(shown, None, levels=0, shared=True, cmap="turbo").savefig(options.output)
    print(f"test accuracy: {accuracy:.1%}")
