"""What objects need to write their state as plain data."""
