"""Counts that are still coming in: telling that they are, and how much has been seen."""
