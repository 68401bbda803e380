"""Hot loops: each has a plain torch version and a native one behind one ``torch.library`` op. Internal."""
