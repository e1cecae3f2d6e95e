"""Dated tables beside the cohort's own, and the columns that [records] makes of them."""
