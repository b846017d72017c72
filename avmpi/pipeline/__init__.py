"""Joins the layers: a file in, a folder of results out. Every function here is collective over its ranks."""
