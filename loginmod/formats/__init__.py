"""Reading the files that people write: encodings, YAML and Java properties."""
