"""Network statistics, one class to a file. `base` says what a class declares, and `catalogue` finds them."""
