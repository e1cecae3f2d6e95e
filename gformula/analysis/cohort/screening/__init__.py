"""Looks in the data for terms that the models lack, and measures how far they move the answer."""
