"""From rows of cells to a table: its header, its body, and the column for each role."""
