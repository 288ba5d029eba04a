"""The HTML with which a result, a cohort or a backtest shows itself in a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from feglio.output.figures.answers import answer_questions
from feglio.output.figures.course import plot_course
from feglio.output.figures.svg import embed_chart
from feglio.output.figures.verdicts import judge_backtest, list_scores
from feglio.output.figures.words import format_number

MOST_ROWS = 50
COLUMNS = ("patient", "folder", "status", "scans", "observed_volume", "front_speed", "forecast_day", "forecast_volume")


def show_result(summary: Mapping[str, Any]) -> str:
    chart = ""
    if len(summary["volumes"]) > 1:
        chart = f'<img src="{embed_chart(*plot_course(summary))}" alt="The volume against time">'
    return _table(answer_questions(summary)) + chart + _footer(summary["warnings"])


def show_cohort(rows: Sequence[Mapping[str, Any]], unread: Mapping[str, str], warnings: Sequence[str]) -> str:
    columns = [key for key in COLUMNS if any(key in row for row in rows)]
    shown = [columns, *([row.get(key, "") for key in columns] for row in rows[:MOST_ROWS])]
    more = f"<p>The other {len(rows) - MOST_ROWS} are in <code>rows</code>.</p>" * (len(rows) > MOST_ROWS)
    return _table(shown) + more + _footer([*warnings, *(f"{name}: {cause}" for name, cause in unread.items())])


def show_backtest(summary: dict[str, Any]) -> str:
    rows, headline = list_scores(summary), html.escape(" ".join(judge_backtest(summary)))
    return f"<p>{headline}</p>" + _table([("Score", "All", "90% interval"), *rows]) + _footer(summary["warnings"])


def _table(rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> str:
        text = format_number(value) if isinstance(value, float) and value < 1000 else str(value)
        return f'<td style="text-align: left">{html.escape(text)}</td>'

    return "<table>" + "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows) + "</table>"


def _footer(warnings: Iterable[str]) -> str:
    lines = "".join(f"<li>Warning: {html.escape(warning)}</li>" for warning in warnings)
    return f"<ul>{lines}</ul><p><small>Research software, not a medical device.</small></p>"
