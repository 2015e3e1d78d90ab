"""From counts with two dates to a reporting triangle."""
