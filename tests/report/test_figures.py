import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from geopandas import GeoSeries
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from shapely import Polygon, box

import sae_bridge as sb
from sae_bridge.parts import part_of
from sae_bridge.report.maps import NO_ESTIMATE, Scale, outlines, svg_path
from sae_bridge.report.references import WORKS
from sae_bridge.report.style import rendered


def texts(figure):
    return [
        html.unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)<", rendered(figure, "svg").decode())
    ]


def findings(result):
    return " ".join(part_of(result, "report").story(result).findings)


def test_every_result_has_a_plot_and_a_report_whose_citations_are_listed(each_kind):
    result, folder = each_kind
    assert any(axes.has_data() for axes in result.plot().axes)
    given = Figure().subplots()
    result.plot(ax=given)
    assert given.has_data()
    page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    story = part_of(result, "report").story(result)
    assert all(finding in page for finding in story.findings)
    assert not re.search(r"\b(nan|None)\b", story.methods + findings(result).replace("None is", ""))
    years = re.findall(r"[ (]((?:19|20)\d\d)[);]", story.methods)
    listed = [key[-4:] for key, work in WORKS.items() if work in page]
    assert sorted(years) == sorted(listed)


def test_hostile_names_stay_text_in_plots(fit, squares, hostile):
    assert set(hostile) <= set(texts(fit.plot()))
    assert {"$x$", "=1+1"} <= {text.get_text() for text in fit.plot(map=squares).axes[0].texts}
    fit.plot(map=squares).savefig(io.BytesIO(), format="png", dpi=30)
    # The user saves the figure later, outside our settings.
    for kind in ("intervals", "shrinkage", "residuals", "gain"):
        fit.plot(kind).savefig(io.BytesIO(), format="png", dpi=30)


def test_intervals_are_drawn_beside_their_own_names(fit):
    axes = fit.plot().axes[0]
    table = fit.table.set_index("area").loc[[label.get_text() for label in axes.get_yticklabels()]]
    assert table["estimate"].is_monotonic_decreasing
    np.testing.assert_allclose(
        np.array(axes.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]]
    )


def test_700_areas_fit_a_page_with_the_extremes_named():
    rows = pd.DataFrame({"area": [f"D{k}" for k in range(700)], "y": np.arange(700.0), "v": 100})
    figure = sb.fay_herriot("y ~ 1", rows, variance="v", area="area").plot()
    assert figure.get_figheight() < 6
    assert {"D699", "D0"} <= {text.split()[-1] for text in texts(figure)}


def test_methods_share_one_scale(country):
    result = sb.mortality(country.births[1], "imr", method=["direct", "synthetic"])
    *panels, key = result.plot("side-by-side", map=country.map).axes
    breaks = [float(label.get_text()) for label in key.get_xticklabels()]
    colours = {}
    for axes in panels:
        rates = result.table.query("method == @axes.get_title('center')").set_index("area")["estimate"]
        for rate, colour in zip(rates[country.map["area"]], axes.collections[0].get_facecolor(), strict=True):
            if not np.isnan(rate):
                colours.setdefault(sum(1000 * rate >= b for b in breaks), set()).add(to_hex(colour))
    assert len(panels) == 2
    assert all(len(shades) == 1 for shades in colours.values())
    lightness = [sum(to_rgb(*colours[number])) for number in sorted(colours)]
    assert lightness == sorted(set(lightness), reverse=True)


def test_a_figure_says_which_areas_its_map_lacks(fit, squares):
    assert "Not on the map: 007" in texts(fit.plot(map=squares[squares["label"] != "007"]))


@given(st.lists(st.floats(-1e12, 1e12) | st.just(np.nan), min_size=1, max_size=40))
def test_any_values_get_a_usable_scale(values):
    scale = Scale.of("", pd.Series(values), "YlOrBr")
    assert list(scale.breaks) == sorted(set(scale.breaks))
    assert len(scale.colours) <= 9
    assert all((scale.colour(value) == NO_ESTIMATE) == np.isnan(value) for value in values)


def test_outlines_keep_areas_in_proportion_with_north_up_across_the_date_line():
    shapes = [box(179, 0, 180, 1), box(-180, 0, -179, 1), box(179, 59.5, 180, 60.5)]
    (west, east, north), _ = outlines(GeoSeries(shapes, crs=4326))
    assert 0 < east.centre[0] - west.centre[0] < 100
    assert north.centre[1] < west.centre[1]
    assert Polygon(north.rings[0]).area / Polygon(west.rings[0]).area == pytest.approx(0.5, abs=0.03)


def test_a_hole_winds_against_its_outline():
    (ring,), _ = outlines(GeoSeries([Polygon(box(0, 0, 9, 9).exterior, [box(3, 3, 6, 6).exterior])]))
    assert sorted(Polygon(points).exterior.is_ccw for points in ring.rings) == [False, True]
    assert svg_path([np.array([[5, 5], [9, 5], [9, 5], [5, 2], [5, 5]])]) == "M5 5l4 0-4-3z"


def test_the_finding_names_only_areas_whose_interval_excludes_the_whole():
    deaths = {"High": (300, 1000), "Low": (20, 1000), "Middle": (160, 1000), "Tiny": (2, 5)}
    rows = [(area, 0 if k < d else 12, k < d) for area, (d, n) in deaths.items() for k in range(n)]
    births = sb.read_births(pd.DataFrame(rows, columns=["a", "t", "d"]), area="a", time="t", event="d")
    said = findings(sb.mortality(births, "imr"))
    assert "Infant mortality was 160 per 1,000 births" in said  # 482 of 3,005
    assert "1 area is clearly above the whole sample's rate (160): High." in said
    assert "1 area is clearly below it: Low." in said
    assert "unreliable in 1 area" in said


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("interval", {}, "Did you mean 'intervals'"),
        ("map", {}, "needs boundaries"),
        (None, {"colour": "red"}, "no option 'colour'"),
        ("gain", {"map": "a.gpkg"}, "no option 'map'"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(fit, kind, options, words):
    with pytest.raises(sb.InputError, match=words):
        fit.plot(kind, **options)
