"""Turns tables in any layout into a checked cohort.

`loading` reads long, wide or dated data as `Rows`, and `assemble` checks those and arranges them
as a `Cohort`. Dated data reach their grid through `visits/`, which reads the cohort's own table,
and `records/`, which reads the tables under [records]. Both look values up in a `Timeline`.
"""
