"""From a large or a continuous network to few enough cells, and the statistics on those."""
