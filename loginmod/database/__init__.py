"""Access to SQL databases, for everything that keeps data in one."""
