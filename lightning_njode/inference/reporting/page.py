"""An HTML page that needs no network and runs no script. All text goes through `escape`."""

import base64
import io
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
img { max-width: 100% } .note { color: #5a6572 } .rows { overflow-x: auto }
.good, .poor { padding: .8rem 1rem; border-left: 5px solid; font-size: 1.1rem }
.good { background: #eef7f0; border-color: #2e7d46 } .poor { background: #fdf3e7; border-color: #c2680a }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6e9ed; white-space: nowrap }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, style: str = "") -> None:
        self._parts.append(f'<p class="{style}">{escape(text)}</p>')

    def table(self, rows: pd.DataFrame, most: int) -> None:
        shown = rows.head(most).map(spoken).to_html(index=False, border=0, justify="right", escape=True)
        self._parts.append(f'<div class="rows">{shown}</div>')
        if len(rows) > most:
            self.text(f"These are the first {most:,} of {len(rows):,} rows.", "note")

    def picture(self, figure: "Figure", description: str) -> None:
        figure.savefig(drawn := io.BytesIO(), format="png", dpi=110)
        data = base64.b64encode(drawn.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')

    def html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style>"
        )
        body = "\n".join(self._parts)
        return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'


def spoken(cell: Any) -> str:
    """Three significant digits, but all of those before the point, and no time of day that is midnight."""
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return str(cell).removesuffix(" 00:00:00")
