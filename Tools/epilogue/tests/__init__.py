"""Tests that run outside the interpreter that is built."""
