"""Bulk methods: array programs, each written once for every back end."""
