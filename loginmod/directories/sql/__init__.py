"""Users in an SQL database."""
