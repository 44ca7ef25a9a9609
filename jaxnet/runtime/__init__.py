"""How work runs: batches, tiles, padding, compiling, precision and memory limits."""
