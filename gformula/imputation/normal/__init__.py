"""A multivariate normal model of incomplete data: its fit by EM, and draws from it.

The data `z` have one row per variable, NaN for missing, and a first row of ones. The parameters
are the moments E[z z'], whose inverse, the precision, holds every regression that is needed.
"""
