"""The sequential g-formula."""
