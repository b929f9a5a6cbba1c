"""The evidence on one observer, and the verdict that the report gives."""
