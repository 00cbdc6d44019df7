"""CSV, its relatives and spreadsheets."""
