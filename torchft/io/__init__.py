"""Reading and writing files.

``formats`` lists the formats. Each has a ``read``, which returns a ``Document``, and a ``write``, which makes a file
from a domain and its fields alone. A document also writes itself again, with some values replaced and all else kept.
"""
