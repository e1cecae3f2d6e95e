"""Looks for what the user should be told of an analysis and its estimates."""
