"""Names and values as a table, for Jupyter."""

from collections.abc import Mapping
from html import escape
from typing import Any

_MOST_CHARACTERS = 500


def html_table(title: str, rows: Mapping[str, Any]) -> str:
    """Names and values as plain text, on which neither the browser nor MathJax acts."""
    cell = '<td style="text-align: left">'
    lines = (
        f"<tr>{cell}{escape(name)}</td>{cell}<code>{escape(_shortened(str(value)))}</code></td></tr>"
        for name, value in rows.items()
        if value is not None and value != ""
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>'
        f"<table>{''.join(lines)}</table></div>"
    )


def _shortened(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"
