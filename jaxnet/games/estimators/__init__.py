"""Each method of fitting a link game, run from the host."""
