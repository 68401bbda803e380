"""Classifies shapes from their heat-kernel signatures. shape_network.py describes the data."""

import torchft as ft
from examples import shape_network as shapes
from examples.common import arguments

if __name__ == "__main__":
    options = arguments(__doc__, "classify", 30)
    training, test = shapes.prepare(*(shapes.read(options.data, False) if options.data else shapes.generate(False)))
    found, accuracy = shapes.predict(shapes.train(training, options.steps), test)
    chosen = range(0, len(test), max(1, len(test) // 8) | 1)[:8]
    shown = {f"test shape {i}: class {test[i][2]}, found {found[i]}": (test[i][1][:, 4], test[i][0]) for i in chosen}
    ft.plot.panels(shown, None).savefig(options.output)
    print(f"test accuracy: {accuracy:.1%}")
