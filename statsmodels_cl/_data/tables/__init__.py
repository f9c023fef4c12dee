"""Read a table's columns: their types, their levels and their missing values."""
