"""Checks that a user asks for: should I trust this estimate?"""
