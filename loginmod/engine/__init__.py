"""The stack, the state of a login, and the loop that advances it. Start at `state.py`."""
