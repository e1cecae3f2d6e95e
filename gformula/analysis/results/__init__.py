"""What a run returns, and the folder that it is saved in."""
