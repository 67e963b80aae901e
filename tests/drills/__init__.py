"""`make drills`. They take minutes, so `make test` does not collect them."""
