"""Threads, clusters and memory."""
