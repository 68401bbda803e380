"""The built-in methods: one formula each, which serves alone and within ``ft.denoise``."""
