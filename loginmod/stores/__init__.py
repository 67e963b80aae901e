"""Where expiring records are kept."""
