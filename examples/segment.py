"""Segments shapes into parts with both kinds of transform. shape_network.py describes the data."""

from examples import shape_network as shapes
from examples.common import arguments

if __name__ == "__main__":
    options = arguments(__doc__, "segment", 8)
    meshes, labels, is_test = shapes.read(options.data, True) if options.data else shapes.generate(True)
    counts = shapes.copies_wanted(options.data) if options.data else [1] * len(meshes)
    training, test = shapes.prepare(*shapes.with_copies(meshes, labels, is_test, counts))
    found, accuracy = shapes.predict(shapes.train(training, options.steps), test)
    shapes.draw_parts(test, found, options.output)
    print(f"test accuracy: {accuracy:.1%}")
