"""The observed network on its cells, and which pairs count as alike when beliefs are estimated."""
