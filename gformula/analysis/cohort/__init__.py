"""The entry point for a cohort: `Analysis`, and the steps of its run."""
