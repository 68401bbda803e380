"""Pictures of signals, spectra and filters. Each function returns a matplotlib ``Figure``, and needs no screen."""

from torchft.plot.figures import panels, response, signal, spectrum

__all__ = ["panels", "response", "signal", "spectrum"]
