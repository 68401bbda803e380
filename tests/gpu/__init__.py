"""The GPU path without a GPU. ``make gpu-check`` runs these, and the tests that take a device."""
