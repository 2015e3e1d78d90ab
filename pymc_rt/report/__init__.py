"""Words, charts, pages and CSV, from the declared view of a result."""
