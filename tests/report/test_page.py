"""The report's page, and its plots in Python."""

import re

import pandas as pd

import tilegeo


def test_report_is_self_contained_and_its_plots_are_in_python(store):
    page = (store / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "<img src=x" not in page
    assert "gravity.csv" in page.partition('id="outliers"')[2].partition("<h2")[0]
    assert len(tilegeo.plot_cell(store, "r1c1").axes) == 2
    assert len(tilegeo.plot_coverage(store).axes[0].lines[0].get_xdata()) == 700


def test_verdict_pools_what_went_in(store):
    values = pd.read_csv(store.parent / "gravity.csv")["value"]
    verdict = (store / "report.html").read_text().partition('id="verdict"')[2].partition("<h2")[0]
    assert f"{values.mean():.1f} ± {values.std(ddof=0):.1f}" in verdict
    assert ">700<" in verdict
    serious, routine = verdict.split('id="notes"')
    assert "Without [reference]" in serious
    assert "outlier(s) flagged" in routine
