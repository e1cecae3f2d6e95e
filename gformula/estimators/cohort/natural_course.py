"""A bridge, until its last importers use the new names."""

from gformula.topics.natural_course import natural_course_table as natural_course_table
