"""Price files as people really have them. A guess that could go either way is an error that names an option.

containers/ opens a source as tables, roles/ finds the columns that matter, and values/ parses them. rows.py joins
these for one table, and prices.py for several. What is known about vendors is in vocabulary.toml.
"""
