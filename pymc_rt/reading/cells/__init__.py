"""What the cells of a column say: dates, numbers, and results under a limit."""
