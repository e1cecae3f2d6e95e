"""What all figures share: their style, their axes, and the kinds that several topics draw."""
