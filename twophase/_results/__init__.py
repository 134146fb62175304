"""The public classes of results."""
