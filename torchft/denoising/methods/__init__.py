"""Methods whose memberships adapt to the signal. Each takes a ``Problem`` and returns a list of estimates."""
