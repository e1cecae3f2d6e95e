"""An analysis compiled against its data: its equations and rules, and the fitting of a model."""
