"""Sessions: storing them, rechecking their accounts, and revoking them."""
