"""The third stage: which columns hold the dates, the values, the sites and the marks."""
