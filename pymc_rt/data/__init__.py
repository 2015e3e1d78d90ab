"""What is wrong with the reports: gaps, totals, dumps, weekdays and an incomplete end. No PyMC."""
