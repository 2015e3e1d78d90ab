"""The fourth stage: from any layout to a row for each date and place, and which rows count."""
