"""All that concerns how torch runs our code: its modes, its private names, caches, ops and tiles.

No other package asks which mode torch is in, or uses a private name of torch. ``tests/test_structure.py`` holds both.
"""
