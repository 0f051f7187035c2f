"""Warnings about inputs that are valid, but probably not what was meant."""
