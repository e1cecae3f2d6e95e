"""The simulation after the first time, as one compiled pass per interval and strategy.

`Simulation` is the definition. It is run once on symbols, which records a program that `kernel`
then runs on people. Whatever cannot be recorded is left to `Simulation` itself.
"""
