"""The pages of `costs`, `basket` and `tca`: what they say, and that users' text stays text."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest

import qrjax
from qrjax.calibration.building.donors import DONOR_FOLDER

HOSTILE = '<script>alert("$x$")</script><img src=x>--><b'
MODEL = "msft-2012-anchored"


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags = []
        self.texts = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts += [text] if text.strip() else []


@pytest.fixture(params=["costs", "basket", "tca"])
def result_and_answer(request, anchored, work, tape):
    if request.param == "costs":
        result = qrjax.costs(
            anchored.replace(name=HOSTILE), 5000, 30, "twap,passive", 32, side="sell"
        )
        best = min(result, key=lambda cost: cost.bps.value)
        return result, [f"{best.bps.value:.1f} bps", f"{best.range_bps:.1f} bps", "Sell", "5,000"]
    if request.param == "basket":
        orders = {"symbol": [HOSTILE, "B"], "shares": [5000, -3000], "currency": "EUR"}
        result = qrjax.basket(pd.DataFrame(orders).assign(model=MODEL, duration=30), paths=32)
        risk = f"{result.total['deviation_bps']:.1f} bps"
        return result, [f"{result.currency.value:,.0f} EUR", risk, "Sell", "3,000", "Total"]
    fills = work([100, 200]).assign(order_id=[HOSTILE] * 4 + ["B"] * 4, broker=HOSTILE)
    result = qrjax.tca(fills, tape, MODEL, paths=32)
    return result, [f"{result.total['slippage_bps']:z.1f} bps", "Total", "20"]


def test_a_page_holds_the_answer_and_nothing_that_runs_or_loads(result_and_answer, tmp_path):
    result, answer = result_and_answer
    page = result.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    parsed = Parsed(page)
    assert set(answer) <= set(parsed.texts)
    assert any(HOSTILE in text for text in parsed.texts)
    assert not {"script", "b", "a", "link"} & {tag for tag, _ in parsed.tags}

    (source,) = [attributes["src"] for _, attributes in parsed.tags if "src" in attributes]
    drawing = ElementTree.fromstring(
        base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
    )
    assert not [node for node in drawing.iter() if node.tag.endswith(("script", "img"))]

    assumptions = parsed.texts[parsed.texts.index("Assumptions") :]
    assert "Y = 0.5 is an assumption" in assumptions
    assert parsed.texts.index(answer[0]) < 10


def test_an_order_at_an_average_moment_is_not_shown_at_the_open():
    orders = pd.DataFrame({"symbol": ["A", "B"], "start": [None, "09:30"], "shares": 5000})
    shaped = DONOR_FOLDER / "bac-2013.qrjax"
    result = qrjax.basket(orders.assign(model=str(shaped), duration=30), paths=16)
    texts = Parsed(result.to_html()).texts
    assert texts[texts.index("A") + 1] == "any time"
    assert texts[texts.index("B") + 1] == "09:30"
    assert result.to_frame()["start"].tolist() == ["any time", "09:30"]
    assert "the day is shaped as fitted to 5 days" in texts
