"""From a YAML file to a `Security`."""
