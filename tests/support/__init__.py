"""Oracles, generators and process tools that the tests share."""
