"""Whom the estimates average over, where each of them starts, and which rows fit the models.

Begin with `population.py`, which is all that the rest of the package need ask.
"""
