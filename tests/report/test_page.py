"""The report's page, and its plots in Python."""

import re

import tilegeo


def test_report_is_self_contained_and_its_plots_are_in_python(store):
    page = (store / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "<img src=x" not in page
    assert "gravity.csv" in page.partition('id="outliers"')[2].partition("<h2")[0]
    assert len(tilegeo.plot_cell(store, "r1c1").axes) == 2
    assert len(tilegeo.plot_coverage(store).axes[0].lines[0].get_xdata()) == 700
