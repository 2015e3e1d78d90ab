"""The record of a series, what is wrong with its reports, and the records of a fit."""
