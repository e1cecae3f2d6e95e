"""Reads files and data frames into tables whose cells know where they came from."""
