"""The entry points for a flat table: `infer`, and its relatives."""
