"""The built-in checks, which run before and after a stack."""
