"""A bridge, until its last importers use the new names."""

from gformula.reporting.manuscript import inference_table as inference_table
from gformula.reporting.view import show_duration as show_duration
