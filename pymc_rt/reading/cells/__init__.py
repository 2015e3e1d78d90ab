"""From cells to dates, numbers and labels."""
