"""Functions of a domain's Laplacian: its eigenbasis, the series that do without one, and the choice between them."""
