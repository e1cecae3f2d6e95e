"""What a result says of who was studied, and of what was run."""
