"""The vocabulary and the engine. Nothing here does I/O."""
