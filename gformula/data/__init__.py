"""Files to tables, and tables to a checked cohort."""
