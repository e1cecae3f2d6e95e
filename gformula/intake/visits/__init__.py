"""Puts the cohort's own dated table on a grid: visits, start/stop rows, or one row per person."""
