"""Adapters for other products. Each needs its own extra, and uses only the public interface."""
