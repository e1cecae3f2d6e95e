"""Inverse probability weighting, and the weights that TMLE shares with it."""
