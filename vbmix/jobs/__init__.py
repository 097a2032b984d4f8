"""What a person wants done to a table. Each job decides which fits to make and how to combine them.

The estimators and the command line only translate to and from these, so they give one answer.
"""
