"""Typesetting: names, expressions, line breaks and documents."""
