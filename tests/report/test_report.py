import base64
import dataclasses
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import kcn_pyomo as kcn
from kcn_pyomo.report import wording
from tests import cases


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_labels_stay_text(tmp_path):
    node, item = "<script>$x^$</script>", "<b>東京&amp;"
    instance = kcn.Instance.from_graph(
        nx.path_graph([node, "東京"]),
        servers={item: "東京", "other": "東京"},
        requests=[(item, node, 2), ("other", node, 0.5)],
        capacity=1,
        service_rate=1,
        name=node,
    )
    kcn.write_report(instance, kcn.solve(instance), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "b", "link"}
    for words in (node, item, "Optimal: no placement costs less than", "before: unstable"):
        assert words in page.text
    assert len(page.addresses) == 3
    for address in page.addresses:
        drawing = ElementTree.fromstring(
            base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"))
        )
        assert "東京" in "".join(drawing.itertext())


def test_another_instances_bound_is_not_shown(tmp_path):
    with pytest.warns(kcn.InputWarning, match="bound is left out"):
        kcn.write_report(cases.line(0.1, 0.5), kcn.solve(cases.line(0.5, 0.1)), tmp_path / "r.html")
    assert "No bound is given" in Page(tmp_path / "r.html").text


def test_plots_draw_on_the_axes_given():
    instance = kcn.load_instance("path")
    left, right = Figure().subplots(1, 2)
    assert kcn.plot_network(instance, {"u": ["1"]}, left) is left
    assert sorted(left.collections[0].get_array())[-2:] == [0.0025, 0.5]
    assert left.collections[2].get_offsets().tolist() == [[1, 0]]
    kcn.plot_link_loads(instance, {"u": ["1"]}, right)
    assert [bar.get_width() for bar in right.patches] == [0.5, 0.5, 0.0025, 0, 0.5, 0.0025]


@given(st.floats(1e-12, 1))
def test_rounding_never_strengthens_a_certificate(value):
    assert float(wording.figure(wording.rounded_down(value))) <= value * (1 + 1e-15)
    assert float(wording.at_least(value)[:-1]) <= 100 * value * (1 + 1e-15)
    assert float(wording.at_most(value)[:-1]) >= 100 * value * (1 - 1e-15)


def test_sources_changes_and_assumptions(tmp_path):
    instance = cases.line(0.5, 0.1, current={"u": ["1"]})
    kcn.write_report(instance, kcn.solve(instance), tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert "Changes at 1 cache: fetch 1 item, evict 1 item." in text
    assert "Before: the current placement" in text
    assert "u: 83%, s: 17%" in text
    assert "The model assumes steady Poisson demand" in text


@pytest.mark.parametrize("limit", [{"capacity": 0}, {"refill": 0}])
def test_a_bound_from_tighter_limits_is_not_shown(tmp_path, limit):
    instance = cases.line(0.5, 0.1)
    with pytest.warns(kcn.InputWarning, match="costs less than the solution's bound"):
        kcn.write_report(instance, kcn.solve(instance.replace(**limit)), tmp_path / "r.html")
    assert "No bound is given" in Page(tmp_path / "r.html").text


def test_a_saved_bound_certifies_nothing_when_time_is_too_short_to_refute_it(tmp_path, monkeypatch):
    instance = cases.line(0.5, 0.1)
    stuck = kcn.solve(instance.replace(refill=0))
    hurried = dataclasses.replace(stuck, status="feasible", lower_bound=0.1)
    monkeypatch.setattr("kcn_pyomo.report.report.solve", lambda *_, **__: hurried)
    kcn.write_report(instance, stuck, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert (stuck.status, "Optimal" in text) == ("optimal", False)
    assert "No placement costs less than 0.1 objects" in text
    assert "which was not confirmed here" in text


def test_the_same_limits_give_the_certificate_back(kcn_command, tmp_path):
    kcn.write_instance(cases.line(0.5, 0.1), "i.json")
    (tmp_path / "now.csv").write_text("node,item\nu,1\n")
    limits = "--current", "now.csv", "--refill", 0
    kcn_command("solve", "i.json", *limits, "-o", "s.json")
    assert kcn_command("report", "i.json", "s.json", *limits, "-o", "r.html").err == ""
    assert "Optimal: no placement within the refill limits" in Page(tmp_path / "r.html").text


def test_a_plan_that_kept_to_its_own_paths_keeps_its_certificate(tmp_path):
    instance = kcn.generate("topozoo/Abilene", items=4, requests=20, capacity=1, load=0.5, paths=2)
    best = kcn.solve(instance)
    own = kcn.evaluate(instance, best.placement, routes=[]).cost
    assert own > 1.001 * best.cost
    rough = dataclasses.replace(best, routes=None, cost=own)
    kcn.write_report(instance, rough, tmp_path / "r.html")
    assert "no placement and routing costs less" in Page(tmp_path / "r.html").text


def test_the_estimate_for_more_storage_is_near_what_solving_again_saves(tmp_path):
    instance = cases.line(*(0.1 / rank for rank in range(1, 61)), capacity=20)
    best, roomier = (kcn.solve(instance.replace(capacity={"u": room})) for room in (20, 21))
    kcn.write_report(instance, best, tmp_path / "r.html")
    section = Page(tmp_path / "r.html").text.partition("More storage (an estimate)")[2]
    saving = re.search(r"adding 1 item.*u20 items([.0-9]+) objects", section, re.DOTALL)[1]
    assert float(saving) == pytest.approx(best.cost - roomier.cost, rel=0.1)


def test_a_large_map_shows_the_busiest_links_with_labels_apart():
    instance = kcn.Instance.from_graph(
        nx.random_labeled_tree(300, seed=0),
        servers={"x": 7},
        requests=[("x", node, 1) for node in range(300)],
        service_rate=400,
    )
    ax = kcn.plot_network(instance)
    ax.figure.draw_without_rendering()
    worst = kcn.evaluate(instance, {}).busiest_links(1)[0]
    assert {str(worst.source), str(worst.target)} <= {label.get_text() for label in ax.texts}
    assert 40 < len(ax.texts) < 70
    boxes = [label.get_window_extent() for label in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert {"source", "origin"} <= {entry.get_text() for entry in ax.get_legend().texts}
