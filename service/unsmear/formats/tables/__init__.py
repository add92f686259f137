"""CSV, TSV and column text: finding the layout and the time column, reading and writing."""
