"""Run each with ``python -m examples.<name> [data]``. Without data they generate their own."""
