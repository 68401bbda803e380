"""Methods around methods: their blend, principal channels, and tiles."""
