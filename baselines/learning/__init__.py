"""Learned policies: their form, their training and their files."""
