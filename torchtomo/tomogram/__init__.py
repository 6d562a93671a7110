"""The result that every method gives."""
