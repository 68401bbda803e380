"""Pictures are read by their content, since they are often misnamed, and written by their name."""

from torchft.io.contents import Options
from torchft.io.images import jpeg, png, tiff
from torchft.io.images.pixels import Picture, open_with_pillow

write_png, write_jpeg, write_tiff = png.write, jpeg.write, tiff.write


def read(data: bytes, options: Options) -> Picture:
    if data[:2] in (b"II", b"MM"):
        return tiff.read(data, options)
    image = open_with_pillow(data, ["PNG", "JPEG"])
    return png.read(data, image, options) if image.format == "PNG" else jpeg.Jpeg(data, image)
