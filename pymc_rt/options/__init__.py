"""Each option once. The flags, a job's keys and the records that carry options all follow from `table`."""
