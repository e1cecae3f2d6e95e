"""A bridge, until its last importers use the new names."""

from gformula.reporting.rules import quoted as quoted
