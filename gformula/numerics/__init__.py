"""Numerical helpers that know nothing of cohorts: arrays, random numbers and compiling."""
