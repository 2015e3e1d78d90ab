"""Infections that follow from R by the renewal equation, with chance variation or without it."""
