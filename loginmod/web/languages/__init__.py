"""Translating what users see. The `.po` files here are machine translations."""
