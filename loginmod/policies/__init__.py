"""The features that take part in a login, one `Policy` to a file."""
