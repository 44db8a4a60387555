"""Files that users write by hand."""
