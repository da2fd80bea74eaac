"""A sparse L D U factorisation that is made for many solves."""
