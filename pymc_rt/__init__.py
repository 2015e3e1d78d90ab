"""The reproduction number of an epidemic from badly reported counts."""
