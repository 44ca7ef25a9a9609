"""The waves, lined up group by group, with their gaps and the rounds between them."""
