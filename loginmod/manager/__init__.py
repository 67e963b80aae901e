"""The interface for applications: `LoginContext`, the manager, and events."""
