"""The search behind `detect`.

Changes live in a sorted vector of fixed length, whose unused slots hold n.
"""
