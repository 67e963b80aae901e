"""Sessions, events, checks and permissions: what stands around a stack."""
