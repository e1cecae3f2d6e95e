"""The parametric g-formula."""
