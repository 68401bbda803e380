"""Formats of neuroimaging, through nibabel."""
