"""Every reader and writer, with the cells, columns, dates and clocks of tables."""
