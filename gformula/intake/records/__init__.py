"""Makes the columns of [records] from dated tables, such as dispensings and diagnoses."""
