"""The `monitoring` plugin: metrics for Prometheus, and a readiness check."""
