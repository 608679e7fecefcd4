"""From a path, an open file or a data frame to rows of cells."""
