"""Where signals live: meshes, clouds, graphs, grids and batches of them, and their Laplacians."""
