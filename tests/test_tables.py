import re
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch.report.tables import Comparison, Entry, Table, as_latex, as_markdown

SWEPT = ["method", "level", "scene"]
names = st.lists(st.sampled_from([*r"ab1é_*[]()<>&|\`~$#%^{}-!", "--", "<b>", "&amp;"]), min_size=1).map("".join)


def job(method, level, scene, rmse=None, **more):
    metrics = {} if rmse is None else {"depth_rmse": rmse, "delta_1.01": 1 - rmse, "seconds": rmse * 10} | more
    return {"method": method, "level": level, "scene": scene} | metrics


def test_means_and_marks():
    jobs = [job("a", "2:2", "x", 0.1, reflectivity_mse_db=-60.0), job("a", "2:2", "y", 0.3, reflectivity_mse_db=-70.0)]
    jobs += [job("b", "2:2", "x", 0.2), job("b", "2:2", "y", 0.4)]
    rmse, delta, reflectivity = Comparison(jobs, SWEPT).tables()
    assert rmse.rows == {"a": [("0.2000", True), ("2.0", True)], "b": [("0.3000", False), ("3.0", False)]}
    assert delta.rows == {"a": [("0.8000", True)], "b": [("0.7000", False)]}
    assert reflectivity.rows == {"a": [("-65.00", True)]}


def test_a_method_that_fails_on_a_hard_scene_does_not_win_by_it():
    jobs = [job("a", "2:2", "easy", 0.1), job("a", "2:2", "hard"), job("a", "2:2", "damaged")]
    jobs += [job("b", "2:2", "easy", 0.2), job("b", "2:2", "hard", 0.6), job("b", "2:2", "damaged")]
    table = Comparison(jobs, SWEPT).tables()[0]
    assert [entries[0] for entries in table.rows.values()] == [("failed", False), ("0.4000", True)]
    assert "2 scenes" in table.caption and "left out: 1" in table.caption


@given(names)
def test_a_name_stays_text_in_markdown(name):
    markdown = pytest.importorskip("markdown")
    page = markdown.markdown(as_markdown([Table("", [name], {name: [Entry("1")]})]), extensions=["tables"])
    cells = ElementTree.fromstring(page[page.index("<table>") :]).findall(".//tr/*")
    assert [(cell.text, len(cell)) for cell in cells] == [("Method", 0), (name, 0), (name, 0), ("1", 0)]


@given(names)
def test_a_name_stays_text_in_latex(name):
    row = as_latex([Table("", ["level"], {name: [Entry("1")]})]).splitlines()[-4]
    assert row.endswith(r" & 1 \\") and not row.startswith(("[", "*"))
    bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*`]?\}", " ", row.removesuffix(r" & 1 \\"))
    assert not set(bare) & set(r"\&%$#_{}~^<>|") and "--" not in bare
