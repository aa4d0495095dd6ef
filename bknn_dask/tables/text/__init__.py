"""Delimited text: its encoding, its header, its records, and how it writes numbers and dates."""
