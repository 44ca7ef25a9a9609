"""Files as they are saved. Text and spreadsheets become a grid of cells, then a table, then values."""
