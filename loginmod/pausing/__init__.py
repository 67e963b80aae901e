"""Saving a login that waits for an answer, and restoring it on any node."""
