"""Users in a file."""
